"""An HTTP/1.1 and HTTP/2 server, and a parser of server-sent events.

It knows nothing of operations: an `Application`, such as the gateway, answers the requests. Start
at `server.py`. The layers let it use `graph` and everything below, but it needs only `transport`,
`loops`, `wire` and `log`.
"""
