"""A whole node: its configuration, listeners, identities, peers and worker processes.

Start at `node.py`, which joins the parts, and `opening.py`, which starts them. `config_file.py`
reads the settings, `listeners.py` accepts connections, and `links.py` dials peers.

This package may use every other, except `aio`, `sync`, `testing`, `stubs` and `cli`.
"""
