"""The `alkcall` command."""
