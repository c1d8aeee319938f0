"""`--workers` and `--reload`: a node's operations, in processes behind it."""
