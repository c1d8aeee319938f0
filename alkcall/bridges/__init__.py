"""Passing work and results between threads.

There are two primitives. A `Mailbox` has a callback run on another thread's loop, and a `Handoff`
carries a bounded stream to trio's thread. Portals, the thread pool and the handlers' asyncio loop
are built on those. A `Future` is a result that wakes its waiter by a callback on the waiter's loop.
This package may use `loops`, `operation`, `wire` and `log`.
"""
