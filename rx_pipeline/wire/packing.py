"""Packs `pos` messages by filling numbers into the last one's form.

Building and packing a frame's dictionaries costs a third as much as solving it. From frame to frame only
the numbers change, and msgpack gives each a fixed size, so they can be overwritten where they stand.
"""

import re
import struct

import msgpack
import numpy as np

from rx_pipeline.estimate import Estimate
from rx_pipeline.jit.compile import bind, kernel
from rx_pipeline.jit.struct import Struct
from rx_pipeline.wire.messages import Array, Header, pos_body

MARK = 0xC0FFFEFD << 32  # no UTF-8 text holds these bytes; the low half numbers a word
_MARKED = re.compile(rb"\xc0\xff\xfe\xfd(....)", re.DOTALL)


class Blanks(Struct):
    message: Array  # bytes
    words: Array  # the frame's numbers, eight bytes each
    places: Array  # (blanks, 2): the first byte in the message, and the word


@kernel
def _fill(blanks: Blanks) -> None:
    for place in blanks.places:
        target, word = blanks.message[place[0] :], blanks.words[place[1]]
        for byte in range(8):
            target[byte] = word >> (56 - 8 * byte)  # big-endian


def _blanks(message: bytearray, words: bytearray, places: list[tuple[int, int]]) -> Blanks:
    arrays = np.frombuffer(message, np.uint8), np.frombuffer(words, np.int64), np.array(places, np.int64)
    return Blanks(*arrays)


class PosPacker:
    def __init__(self) -> None:
        self._key: tuple[str, bytes] | None = None
        self._form = bytearray()
        self._fill = bind(_fill, _blanks(bytearray(8), bytearray(8), [(0, 0)]))  # so that no frame waits for it

    def pack(self, header: Header, estimate: Estimate, decode_us: float, last_publish_us: float) -> bytes | bytearray:
        """The result holds until the next call."""
        key = header.stream, estimate.record[: 16 * len(estimate.scenario.users)]  # who has what to report
        if key != self._key:  # a form pays only if it is used again
            self._key, self._form = key, bytearray()
            return _pack(header, estimate, decode_us, last_publish_us)
        if not self._form:
            self._make_form(header, estimate, flags=key[1])
        extras = header.seq, header.t_ns, estimate.clipped, decode_us, last_publish_us
        self._layout.pack_into(self._words, 0, estimate.record, *extras, *estimate.stage_us.values())
        self._fill()
        return self._form

    def _make_form(self, header: Header, estimate: Estimate, flags: bytes) -> None:
        """Packs a frame whose numbers are all marks, and notes where each has gone."""
        table_end = len(flags) + estimate.record_type["table"].itemsize
        self._layout = struct.Struct(f"={table_end}s3Q{2 + len(estimate.stage_us)}d")
        self._words = bytearray((MARK + np.arange(self._layout.size // 8, dtype=np.uint64)).tobytes())
        record, seq, t_ns, clipped, decode_us, last_publish_us, *stage_us = self._layout.unpack(self._words)
        marked = estimate._replace(
            record=flags + record[len(flags) :] + estimate.record[table_end:],
            clipped=clipped,
            stage_us=dict(zip(estimate.stage_us, stage_us, strict=True)),
        )
        self._form = bytearray(_pack(Header(header.stream, seq, t_ns), marked, decode_us, last_publish_us))
        places = [(found.start(), int.from_bytes(found[1])) for found in _MARKED.finditer(self._form)]
        self._fill = bind(_fill, _blanks(self._form, self._words, places))


def _pack(header: Header, estimate: Estimate, decode_us: float, last_publish_us: float) -> bytes:
    times = {"decode_us": decode_us, "last_publish_us": last_publish_us}
    return bytes(msgpack.packb(pos_body(header, estimate) | times))
