"""Ways to get a link. Nothing here knows what an operation is."""
