"""Calls in both directions over one link."""
