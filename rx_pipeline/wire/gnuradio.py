"""What GNU Radio's ZeroMQ sinks send: interleaved samples cut anywhere, perhaps after a header with tags."""

import struct

import numpy as np

from rx_pipeline.errors import Rejected
from rx_pipeline.wire.messages import Array

HEADER = struct.Struct("<HBQQ")  # magic, version, offset of the first item, tag count
MAGIC, MOST_VALUES = 0x5FF0, 2**16
SAMPLE_BYTES = 8
# A serialised PMT is a type byte and then big-endian data.
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_ELEMENT_BYTES = 1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16  # of a uniform vector, by subtype


def split_tagged(payload: bytes) -> tuple[int, memoryview]:
    """The first item's offset in the stream, and the samples' bytes."""
    try:
        magic, version, offset, tags = HEADER.unpack_from(payload)
        if (magic, version) != (MAGIC, 1):
            raise Rejected("tags", "no tag header; turn Pass Tags on in the sink, or use --format raw")
        position, budget = HEADER.size, MOST_VALUES
        for _ in range(tags):
            position, values = position + 8, 3  # the tag's offset; then its key, value and origin
            while values:
                position, inner = _skip_value(payload, position)
                values, budget = values - 1 + inner, budget - 1
                if values > budget:
                    raise Rejected("tags", f"the tags hold over {MOST_VALUES} values")
        if position > len(payload):
            raise IndexError
    except (struct.error, IndexError):
        raise Rejected("tags", "the tag header is cut short or damaged") from None
    return offset, memoryview(payload)[position:]


def _skip_value(payload: bytes, position: int) -> tuple[int, int]:
    """Where the next PMT starts, and how many PMTs this one contains. No length is sent, so each type counts."""
    kind, position = payload[position], position + 1
    if kind in _FIXED_BYTES:
        return position + _FIXED_BYTES[kind], 0
    if kind == _SYMBOL:
        return position + 2 + struct.unpack_from(">H", payload, position)[0], 0
    if kind in (_PAIR, _DICT):
        return position, 2
    if kind in (_VECTOR, _TUPLE):
        return position + 4, struct.unpack_from(">I", payload, position)[0]
    if kind == _UNIFORM:
        subtype, count, padding = struct.unpack_from(">BIB", payload, position)
        return position + 6 + padding + count * _ELEMENT_BYTES[subtype], 0
    raise Rejected("tags", f"a tag has the unknown type {kind:#04x}")


class Deinterleaver:
    """Turns a sink's messages into (waveguides, samples) arrays, each with its place in the stream."""

    def __init__(self, guides: int, tagged: bool) -> None:
        self._guides, self._tagged = guides, tagged
        self._partial = b""  # of an instant: one sample of each waveguide
        self._next_byte = 0  # of the stream
        self._item_bytes = 0  # one sample or one instant: only a header that follows another shows which
        self._last: tuple[int, memoryview] | None = None

    def read(self, payload: bytes) -> list[tuple[int, Array]]:
        if not self._tagged:
            if self._next_byte == 0 and payload[:3] == b"\xf0\x5f\x01":
                raise Rejected("tags", "the messages have a tag header; use --format gr-tags")
            return [self._place(self._next_byte, _whole_samples(memoryview(payload)))]
        offset, data = split_tagged(payload)
        last, self._last = self._last, (offset, _whole_samples(data))
        known = self._item_bytes if last and offset >= last[0] else 0  # a flowgraph may restart with another sink
        sizes = SAMPLE_BYTES, SAMPLE_BYTES * self._guides
        # A lost message makes items look smaller, never larger.
        self._item_bytes = max([known, *(n for n in sizes if last and 0 < (offset - last[0]) * n == len(last[1]))])
        if offset and not self._item_bytes:
            return []  # held until the next message shows where it belongs
        messages = [last, self._last] if last and last[0] and offset and not known else [self._last]
        return [self._place(offset * self._item_bytes, data) for offset, data in messages]

    def _place(self, first_byte: int, data: memoryview) -> tuple[int, Array]:
        instant = SAMPLE_BYTES * self._guides
        follows, self._next_byte = first_byte == self._next_byte, first_byte + len(data)
        if follows and self._partial:
            first_byte, data = first_byte - len(self._partial), memoryview(self._partial + data)
        orphans = -first_byte % instant  # the rest of an instant whose start was lost
        data, first_byte = data[orphans:], first_byte + orphans
        whole = len(data) - len(data) % instant
        self._partial = bytes(data[whole:])
        return first_byte // instant, np.frombuffer(data[:whole], "<c8").reshape(-1, self._guides).T


def _whole_samples(data: memoryview) -> memoryview:
    if len(data) % SAMPLE_BYTES:
        raise Rejected("samples", f"{len(data)} bytes are no whole number of cf32 samples; check --format")
    return data
