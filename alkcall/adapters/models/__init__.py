"""Offers the models of OpenAI-compatible servers as operations.

Start at `following.follow_server`, which keeps a server's models in a `pool.ModelPool`. `serving`
sends the requests, and `continuing` resumes an answer that was cut off. This package may use
`adapters.openapi` and the layers below `adapters`.
"""
