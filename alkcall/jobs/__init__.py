"""Jobs: calls that a node makes on a caller's behalf, storing all that comes back.

On the node that stores them, `manager` has the rules for callers, `feeder` picks the jobs that run
next, and a `runner` makes each one's call. `tables` has the SQL, which `store` runs in a thread.
On a worker, which needs no store, `holder` keeps a job's call running while its hub is away.
`docs/adr/jobs.md` says why nothing starts twice. This may use `graph` and all below it.
"""
