import pytest

from alkcall.http.sse import Event, EventParser, Lines, TooLong

BODY = (
    "\ufeffdata: é\u2028\x85😀\r\n\r\n"
    ": comment\rdata:a\rdata:  b\r\r"
    "event: named\nid: 7\nretry: 5\ndata\n\n"
    "event: dropped\n\n"
    "id: bad\0\r\nother: x\ndata: {}\r\n\n"
    "data: unfinished"
).encode()
EVENTS = [
    Event("message", "é\u2028\x85😀", None),
    Event("message", "a\n b", None),
    Event("named", "", "7"),
    Event("message", "{}", "7"),
]


def parse(*chunks, limit=100):
    lines, parser = Lines(limit), EventParser(limit)
    return [e for chunk in chunks for line in lines.feed(chunk) if (e := parser.line(line))]


def test_every_line_ending_and_wide_characters_cut_at_every_byte():
    for first in range(len(BODY) + 1):
        for second in range(first, len(BODY) + 1):
            assert parse(BODY[:first], BODY[first:second], BODY[second:]) == EVENTS
    assert parse(*(bytes([byte]) for byte in BODY)) == EVENTS


@pytest.mark.parametrize("piece", [b"x", b"data: x\n"])
def test_neither_a_line_nor_an_event_can_grow_without_end(piece):
    with pytest.raises(TooLong):
        parse(*[piece] * 200)
