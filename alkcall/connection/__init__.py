"""The trio driver of the state machine, and the running of the calls that it serves."""
