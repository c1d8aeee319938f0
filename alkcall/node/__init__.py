"""A whole node: its configuration, its listeners, its peers and its life."""
