"""Drivers, which move bytes between a link and the state machine in `wire`.

Start at `session.py`, the driver for trio. `socket_link.py` is the one for asyncio and blocking
clients. This package may use `streams`, `registry`, `functions`, `dispatch`, `calling`, `transport`
and the layers below those, and nothing from `graph` up.
"""
