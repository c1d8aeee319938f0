import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alkcall.wire.framing import (
    HEAD_SIZE,
    FrameReader,
    InvalidLength,
    Oversized,
    length_prefix,
    starts_a_frame,
)

LIMIT = 600


def framed(*bodies):
    return b"".join(length_prefix(len(body)) + body for body in bodies)


def read(*chunks):
    reader = FrameReader(LIMIT)
    return [frame for chunk in chunks for frame in reader.feed(chunk)], reader.buffered


@settings(max_examples=30)
@given(st.lists(st.binary(min_size=1, max_size=40) | st.just(b"x" * 700), max_size=5))
def test_every_split_point_gives_the_same_frames(bodies):
    data = framed(*bodies)
    expected = [b if len(b) <= LIMIT else Oversized(b[:HEAD_SIZE]) for b in bodies]
    for cut in range(len(data) + 1):
        assert read(data[:cut], data[cut:]) == (expected, 0)
    assert read(*(bytes([byte]) for byte in data)) == (expected, 0)


@given(st.binary(max_size=60), st.integers(0, 60))
def test_noise_reads_the_same_however_it_is_cut(data, cut):
    assert read(data[:cut], data[cut:]) == read(data)


@pytest.mark.parametrize("length", [0, 64 * 2**20 + 1, 2**32 - 1])
def test_an_invalid_length_comes_after_the_good_frames_and_ends_the_stream(length):
    frames, _ = read(framed(b"a") + length_prefix(length) + framed(b"b"), framed(b"c"))
    assert frames == [b"a", InvalidLength(length)]


def test_an_announced_frame_holds_only_what_has_arrived():
    reader = FrameReader()
    assert reader.feed(length_prefix(64 * 2**20) + b"abc") == []
    assert reader.buffered == 3


def test_an_oversized_frame_is_not_kept():
    assert read(length_prefix(10**7), *[b"x" * 10**5] * 50) == ([], HEAD_SIZE)


def test_frames_are_told_from_http_and_tls():
    assert starts_a_frame(length_prefix(64 * 2**20)[0])
    assert not any(map(starts_a_frame, b"GPHODCT\x16"))
