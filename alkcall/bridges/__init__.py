"""Passing work and results between threads.

There are two primitives. A `Mailbox` has a callback run on another thread's loop, and a `Handoff`
carries a bounded stream to trio's thread. The rest is built on those: futures, portals, the thread
pool and the handlers' asyncio loop. This package may use `loops`, `operation`, `wire` and `log`.
"""
