"""Waiting and running tasks on one event loop, within one thread.

`Runtime` hides the differences between trio and asyncio. The scheduler and its poller run light
tasks, and the other modules start, own and restart tasks. Whatever crosses between threads is in
`bridges`. This package may use `operation`, `wire` and `log`.
"""
