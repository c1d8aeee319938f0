"""The call protocol, with no I/O and no event loop.

Events, errors, codecs, framing, credit and limits live here, and so does the state machine for one
end of a connection. Start at `end.py`. This package uses no other part of alkcall.
"""
