"""What an operation is: its spec, its access rules, its schemas and the two kinds of handler.

Start at `handlers.py` and `spec.py`. `hints.py` turns type hints into schemas, `inputs.py` checks
values against hints, and `outline.py` reads a schema as a type.

This package may use only `wire` and `log`. It imports neither trio nor asyncio.
"""
