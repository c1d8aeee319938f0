"""Typed clients, written from a node's schemas. Its names and text are never trusted."""
