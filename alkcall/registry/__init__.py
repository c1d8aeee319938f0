"""`OperationRegistry`, on which users register operations, resources and middleware.

Start at `registry.py`. `discovery.py` has the operations that every registry serves.

This package may use `functions`, `dispatch`, `calling`, `transport`, `flow`, `bridges`, `loops`,
`operation`, `wire` and `log`.
"""
