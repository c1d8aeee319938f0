"""The `alkcall` command.

Start at `main`, which says in which module each subcommand is. `client` has what the commands that
call a node share. This is the top layer, so it may use any other package.
"""
