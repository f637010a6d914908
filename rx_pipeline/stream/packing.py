"""Packs `pos` messages by filling numbers into the last one's form.

Building and packing a frame's dictionaries costs a third as much as solving it. From frame to frame only
the numbers change, and msgpack gives each a fixed size, so one gather of bytes makes the next message.
"""

import re
import struct

import msgpack
import numpy as np

from rx_pipeline.estimate import Estimate
from rx_pipeline.stream.messages import Array, Header, pos_body

MARK = 0xC0FFFEFD << 32  # no UTF-8 text holds these bytes; the low half numbers a word
_MARKED = re.compile(rb"\xc0\xff\xfe\xfd(....)", re.DOTALL)


class PosPacker:
    def __init__(self) -> None:
        self._key: tuple[str, bytes] | None = None
        self._index: Array | None = None

    def pack(self, header: Header, estimate: Estimate, decode_us: float, last_publish_us: float) -> bytes:
        key = header.stream, estimate.record[: 16 * len(estimate.scenario.users)]  # who has what to report
        if key != self._key:  # a form pays only if it is used again
            self._key, self._index = key, None
            return _pack(header, estimate, decode_us, last_publish_us)
        if self._index is None:
            self._index = self._make_form(header, estimate)
        extras = header.seq, header.t_ns, estimate.clipped, decode_us, last_publish_us
        self._words.pack_into(self._source, 0, estimate.record, *extras, *estimate.stage_us.values())
        return self._source_array.take(self._index).tobytes()

    def _make_form(self, header: Header, estimate: Estimate) -> Array:
        """Packs a frame whose numbers are all marks. Returns where each of its bytes comes from."""
        table_end = estimate.record_type["table"].itemsize + len(
            kept := estimate.record[: 16 * len(estimate.scenario.users)]
        )
        self._words = struct.Struct(f"<{table_end}s3Q{2 + len(estimate.stage_us)}d")
        marks = (MARK + np.arange(self._words.size // 8, dtype="<u8")).tobytes()
        record, seq, t_ns, clipped, decode_us, last_publish_us, *stage_us = self._words.unpack(marks)
        marked = estimate._replace(
            record=kept + record[len(kept) :] + estimate.record[table_end:],
            clipped=clipped,
            stage_us=dict(zip(estimate.stage_us, stage_us, strict=True)),
        )
        form = _pack(Header(header.stream, seq, t_ns), marked, decode_us, last_publish_us)
        index = len(marks) + np.arange(len(form))
        for found in _MARKED.finditer(form):
            index[found.start() : found.end()] = 8 * int.from_bytes(found[1]) + np.arange(7, -1, -1)  # big-endian
        self._source = bytearray(marks + form)
        self._source_array = np.frombuffer(self._source, np.uint8)
        return index


def _pack(header: Header, estimate: Estimate, decode_us: float, last_publish_us: float) -> bytes:
    packed: bytes = msgpack.packb(
        pos_body(header, estimate) | {"decode_us": decode_us, "last_publish_us": last_publish_us}
    )
    return packed
