"""Tests any implementation of the call protocol. The runner needs only the standard library."""
