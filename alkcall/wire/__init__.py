"""The protocol as values: events, errors, codecs, framing and credit. No I/O and no trio."""
