"""`--workers` and `--reload`: serves a node's operations from processes behind the daemon.

Start at `supervisor.py`, the daemon's side, and `worker.py`, which each process runs. This package
may use the rest of `node`, and all that `node` may use.
"""
