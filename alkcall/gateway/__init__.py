"""The HTTP gateway: the routes that turn HTTP requests into calls.

Start at `routes.Gateway`. `app` finds a request's route, `dispatch` makes the call, `streaming` and
`framings` send a stream back, and `dialects` imitates other systems' APIs. This package may use
`adapters`, `http` and the layers below them, but not `node`.
"""
