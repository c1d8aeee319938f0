"""Converts between frame bodies and events. JSON and CBOR are told apart by the first byte."""

from __future__ import annotations

import re
from itertools import repeat
from typing import Annotated, Any, Final, get_args, get_origin

import msgspec
from msgspec import Raw

from alkcall.wire import cbor, events
from alkcall.wire.errors import clip
from alkcall.wire.events import Requested, Responded, Response, Unreadable
from alkcall.wire.framing import HEAD_SIZE, Frame, Oversized
from alkcall.wire.limits import Limits
from alkcall.wire.nesting import limit_passed
from alkcall.wire.runs import LARGEST_RUN, largest_item
from alkcall.wire.values import Binary, NotData, Packed, PlainCopier, as_json, without_arrays


class _Envelope(msgspec.Struct):
    """The least that must be read of an event to say which call it belongs to."""

    type: str
    id: str | None = None


class _Outputs(msgspec.Struct, gc=False):
    outputs: Annotated[list[Raw], msgspec.Meta(min_length=1)]


class _ItemBatch(msgspec.Struct, tag=events.ITEMS, gc=False):
    """A whole `call.items` event, which carries a run of items; see `runs.py`."""

    id: str
    payload: _Outputs


_DECODED_EVENT: Final = events.event_union(Any)
_KNOWN_TYPES: Final = frozenset(
    (get_origin(event) or event).__struct_config__.tag for event in get_args(_DECODED_EVENT)
)
_decode_json: Final = msgspec.json.Decoder(events.event_union(Raw)).decode
_decode_run: Final = msgspec.json.Decoder(_ItemBatch).decode
_RUN_START: Final = b'{"type":"call.items",'
_encode_json: Final = msgspec.json.Encoder().encode
_STRING: Final = rb'\s*"([ !#-\[\]-~]*)"\s*'
_JSON_HEAD: Final = re.compile(rb"\s*\{%b:%b,%b:%b" % ((_STRING,) * 4))


# Matches what `chunk_prefix` and `cbor.bytes_head` write, for a short id and 256 bytes or more.
_CHUNK_HEAD: Final = re.compile(
    rb"\xa3dtypencall\.respondedbid([\x60-\x77])([ -~]{0,23})gpayload\xa1foutput(\x59..|\x5a....)",
    re.DOTALL,
)
# The constant start of what `piece_head` writes, and a pattern for the whole of it
_PIECE_START: Final = cbor.encode(
    {"type": events.PIECE, "id": "", "payload": {"lane": 0, "data": 0}}
)[:-7]
_PIECE_HEAD: Final = re.compile(
    re.escape(_PIECE_START) + rb"([\x00-\x17])ddata(\x59..|\x5a....)", re.DOTALL
)
PIECE_OVERHEAD: Final = 64
_SMALL: Final = 512


def decode(frame: Frame, limits: Limits) -> Any:
    """Return the event in a frame, an `Unreadable`, or None for an event that is to be ignored.

    The input of a request and the output of a response are left packed.
    """
    if not isinstance(frame, bytes):
        if isinstance(frame, Oversized):
            return _salvage(frame.head, "a frame is too large", "frame_size")
        return Unreadable(None, None, f"a frame has the invalid length {frame.length}")
    if frame[0] != 0x7B and cbor.starts_a_map(frame[0]):
        return _decode_cbor(frame, limits)
    if len(frame) > 2 * limits.nesting:
        if frame.startswith(_RUN_START):
            return events.Items()
        if limit := limit_passed(frame, limits):
            return _salvage(frame, "a frame is past a limit", limit)
    try:
        if not frame.isascii():
            frame.decode()  # msgspec checks no text that it leaves packed, and we may pass it on.
        return _decode_json(frame)
    except msgspec.ValidationError as exc:
        try:
            return _misshapen(msgspec.json.decode(frame, type=_Envelope), exc)
        except ValueError:
            return _salvage(frame, f"a frame is not an envelope: {exc}")
    except (ValueError, RecursionError) as exc:
        return _salvage(frame, f"a frame is not JSON in UTF-8: {exc}")


def decode_all(frames: list[Any], limits: Limits) -> list[Any]:
    """Decode each frame as `decode` does.

    Most batches hold only small ASCII frames, and those are decoded without leaving C.
    """
    if len(frames) == 1:
        return [decode(frames[0], limits)]
    try:
        longest = max(map(len, frames))
        if (
            longest <= 2 * limits.nesting
            or (longest <= _SMALL and _most(b"{", frames) + _most(b"[", frames) <= limits.nesting)
        ) and all(map(bytes.isascii, frames)):
            return list(map(_decode_json, frames))
    except (ValueError, TypeError):
        pass  # A frame needs the careful path, or there are no frames.
    return [decode(frame, limits) for frame in frames]


def decode_run(frame: bytes, limits: Limits) -> tuple[str, list[Response[Raw]]] | Unreadable:
    """Return the call id and the items of a `call.items` frame."""
    if len(frame) > LARGEST_RUN:
        return _salvage(frame, f"a run is longer than {LARGEST_RUN} bytes")
    try:
        if not frame.isascii():
            frame.decode()
        run = _decode_run(frame)
    except (ValueError, RecursionError) as exc:
        return _salvage(frame, f"malformed {events.ITEMS}: {exc}")
    outputs = run.payload.outputs
    may_be_too_deep = max(map(len, outputs)) > largest_item(limits.nesting)
    if may_be_too_deep and (limit := limit_passed(frame, limits)):
        return Unreadable(events.ITEMS, run.id, "a frame is past a limit", limit)
    return run.id, list(map(Response, outputs))


def _most(bracket: bytes, frames: list[bytes]) -> int:
    return max(map(bytes.count, frames, repeat(bracket)))


def _decode_cbor(frame: bytes, limits: Limits) -> Any:
    if chunk := _CHUNK_HEAD.match(frame):
        size, id_ = len(frame) - chunk.end(), chunk[2]
        if chunk[1][0] - 0x60 == len(id_) and chunk[3] == cbor.bytes_head(size):
            return Responded(id_.decode(), Response(Binary(frame[chunk.end() :], len(frame))))
    piece = _PIECE_HEAD.match(frame)
    if piece and piece[2] == cbor.bytes_head(len(frame) - piece.end()):
        data: Any = memoryview(frame)[piece.end() :]
        return events.PieceSent(events.Piece(piece[1][0], data))
    copier = PlainCopier(limits.nesting)
    try:
        plain = cbor.decode(frame, limits, copier)
    except cbor.PastLimit as exc:
        return _salvage(frame, "a frame is past a limit", str(exc))
    except NotData as exc:
        return _salvage(frame, f"a frame is not plain data in CBOR: {exc}")
    try:
        event = msgspec.convert(plain, _DECODED_EVENT)
    except msgspec.ValidationError as exc:
        try:
            return _misshapen(msgspec.convert(plain, _Envelope), exc)
        except msgspec.ValidationError:
            return Unreadable(None, None, f"a frame is not an envelope: {exc}")
    found = (len(frame), copier.found_bytes, copier.found_arrays)
    if type(event) is Responded:
        event.payload.output = Binary(event.payload.output, *found)
    elif type(event) is Requested:
        event.payload.input = Binary(event.payload.input, *found)
    elif type(event) is events.Signalled:
        event.payload.value = Binary(event.payload.value, *found)
    elif copier.found_arrays:
        return _salvage(frame, "only an input, an output or a signal may hold an array")
    return event


def _misshapen(envelope: _Envelope, problem: Exception) -> Unreadable | None:
    """Report an event whose payload has the wrong shape. An unknown type is ignored instead."""
    if envelope.type not in _KNOWN_TYPES:
        return None
    message = f"malformed {envelope.type}: {clip(str(problem))}"
    return Unreadable(envelope.type, envelope.id, message)


def _salvage(frame: bytes, problem: str, limit: str | None = None) -> Unreadable:
    """Report an unreadable frame, with the call that it belongs to if that can be found.

    It can be when `type` and `id` come first, as they do in the frames that alkcall writes.
    """
    head = frame[:HEAD_SIZE]
    if cbor.starts_a_map(head[0]):
        strings = cbor.leading_strings(head, 4)
    else:
        match = _JSON_HEAD.match(head)
        strings = [group.decode() for group in match.groups()] if match else []
    members = dict(zip(strings[::2], strings[1::2], strict=False))
    if members.keys() != {"type", "id"}:
        return Unreadable(None, None, clip(problem), limit)
    return Unreadable(members["type"], members["id"], clip(problem), limit)


def encode(type_: str, id_: str, payload: dict[str, Any] | events.Notice) -> bytes:
    """Encode a JSON frame body. Any user's value in the payload must be `Raw` already."""
    return _encode_json({"type": type_, "id": id_, "payload": payload})


def encode_with(
    type_: str,
    id_: str,
    payload: dict[str, Any],
    key: str,
    value: Packed,
    use_cbor: bool,
    use_arrays: bool = False,
) -> bytes:
    """Encode a frame body with `value` under `key`, in CBOR if that is both needed and allowed.

    Raises `CallError` if the value holds an array that cannot be sent to this reader in any form.
    """
    if not isinstance(value, Binary):
        payload[key] = value
    elif use_cbor and (use_arrays or value.has_bytes):
        payload[key] = value.plain if use_arrays else without_arrays(value)
        return cbor.encode({"type": type_, "id": id_, "payload": payload})
    else:
        payload[key] = Raw(as_json(value))
    return _encode_json({"type": type_, "id": id_, "payload": payload})


def response_prefix(id_: str) -> bytes:
    """Return the bytes before the output in a `call.responded`. `RESPONSE_SUFFIX` follows it."""
    return b'{"type":"call.responded","id":%b,"payload":{"output":' % _encode_json(id_)


def run_prefix(id_: str) -> bytes:
    return b'%b"id":%b,"payload":{"outputs":[' % (_RUN_START, _encode_json(id_))


def chunk_prefix(id_: str) -> bytes:
    """Return the CBOR form of `response_prefix`. In CBOR nothing follows the output."""
    return cbor.encode({"type": events.RESPONDED, "id": id_, "payload": {"output": None}})[:-1]


RESPONSE_SUFFIX: Final = b"}}"


def piece_head(lane: int, size: int) -> bytes:
    """Return the bytes that precede `size` bytes of data in a `link.piece`."""
    return b"%b%cddata%b" % (_PIECE_START, lane, cbor.bytes_head(size))
