"""Items on their way from a handler to a reader."""
