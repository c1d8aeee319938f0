"""Each module serves when it is run, and has `drive(target, load, count) -> seconds`."""
