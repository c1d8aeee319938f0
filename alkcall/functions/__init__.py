"""Turns Python functions and generators into handlers, and runs them in threads or on asyncio.

Start at `functions.py`, which is what the decorators do. `signature.py` and `output.py` read a
function's hints, and `offloads.py` runs a call outside trio's thread.

This package may use `dispatch`, `calling`, `transport`, `flow`, `bridges`, `loops`, `operation`,
`wire` and `log`.
"""
