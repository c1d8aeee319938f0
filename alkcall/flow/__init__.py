"""Moves a stream's items and notices from its handler to its reader, and signals back.

Start at `pump.py` for the handler's side, and at `subscription.py` for the reader's. This package
may use `bridges`, `loops`, `operation`, `wire` and `log`.
"""
