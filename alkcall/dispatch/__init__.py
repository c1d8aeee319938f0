"""Runs one call: admits it, finds its handler, checks it, runs it, and counts its outcome.

Start at `spine.py`. `gate.py` admits calls from outside the node, `table.py` resolves names, and
`context.py` is what a handler sees.

This package may use `calling`, `transport`, `flow`, `bridges`, `loops`, `operation`, `wire` and
`log`.
"""
