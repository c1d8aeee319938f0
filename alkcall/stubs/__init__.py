"""Writes typed clients in Python and TypeScript from the specs of a node's operations.

Start at `python.python_stubs` or `typescript.typescript_stubs`. The specs come from another node,
so their names and text are never trusted. This package may use any other but `cli`, and needs only
`operation` and `wire`.
"""
