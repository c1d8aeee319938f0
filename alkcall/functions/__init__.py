"""Python functions and generators as handlers."""
