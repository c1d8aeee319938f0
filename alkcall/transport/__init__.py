"""Turns an address into a `Link`, over TCP, Unix sockets, TLS, WebSocket or NATS.

Nothing here knows what an operation is. Start at `link.py`, and then `dial.py`. This package may
use `flow`, `bridges`, `loops`, `operation`, `wire` and `log`.
"""
