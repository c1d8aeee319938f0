"""Makes calls, over one link or over whichever of several is up, on any `Runtime`.

Start at `link.py`. `client.py` adds reconnection, and `failover.py` decides when a call is
repeated. This package may use `transport`, `flow`, `bridges`, `loops`, `operation`, `wire` and
`log`, but it must not import trio or asyncio.
"""
