"""Imports other nodes' operations, routes calls to them, and survives their loss.

Start at `routes.py`, the routing protocol, and `router.py`, which follows one call. `follower.py`
reads a neighbour's catalogue into `graph.py`, and `catalogue.py` serves this node's own.

This package may use `drivers`, `streams`, `registry`, `functions`, `dispatch`, `calling`,
`transport`, `flow`, `bridges`, `loops`, `operation`, `wire` and `log`.
"""
