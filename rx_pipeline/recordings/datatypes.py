"""How a sample's I and Q are stored, under SigMF's names and those of other tools."""

import re

import numpy as np

from rx_pipeline.errors import BadInput
from rx_pipeline.wire.messages import Array

_OTHER_NAMES = {
    "cf32_le": "cf32 fc32 cfile complex",
    "cf64_le": "cf64 fc64",
    "ci32_le": "ci32 cs32 sc32",
    "ci16_le": "ci16 cs16 sc16 c16 complex32s",
    "cu16_le": "cu16 complex32u",
    "ci8": "ci8 cs8 sc8 c8 complex16s",
    "cu8": "cu8 complex16u",
}
HEADERLESS = {f".{name}": datatype for datatype, names in _OTHER_NAMES.items() for name in names.split()}
_UHD_TYPES = {"short": "ci16_le", "float": "cf32_le", "double": "cf64_le"}  # of rx_samples_to_file --type
Part = np.dtype[np.generic]


def part_type(datatype: str, origin: str) -> Part:
    """The type of a sample's I or Q, from SigMF's name for the sample's."""
    match = re.fullmatch(r"([cr])(f32|f64|[iu](?:32|16|8))(?:_([lb]e))?", datatype.strip().lower())
    if not match:
        raise BadInput(f"{origin}: the datatype {datatype!r:.40} is unknown; SigMF has cf32_le, ci16_le and the like")
    if match[1] == "r":
        raise real_valued(origin, match[0])
    if not match[3] and match[2][1:] != "8":
        raise BadInput(f"{origin}: the datatype {match[0]} lacks the byte order; add _le or _be")
    return np.dtype(f"{'>' if match[3] == 'be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")


def sigmf_name(name: str) -> str:
    """What `--datatype` means, which also takes a suffix's name or UHD's."""
    name = name.strip().lower().removeprefix(".")
    return HEADERLESS.get(f".{name}") or _UHD_TYPES.get(name, name)


def real_valued(origin: str, datatype: object) -> BadInput:
    return BadInput(f"{origin}: the samples are real-valued ({datatype}); the receiver needs complex I/Q samples")


def as_complex(parts: Array) -> Array:
    """From I and Q in turn along the last axis. Integers stay in counts."""
    if parts.dtype.kind == "u":
        parts = parts - 2.0 ** (8 * parts.itemsize - 1)
    with np.errstate(over="ignore", invalid="ignore"):  # the receiver names such frames
        return np.ascontiguousarray(parts, np.float32).view(np.complex64)


def as_parts(samples: Array, part: Part) -> Array:
    """I and Q in turn, from samples whose full scale is one."""
    parts = samples.astype(np.complex128).view(np.float64)
    if part.kind != "f":
        half_range = 2.0 ** (8 * part.itemsize - 1)
        parts = np.rint(parts * (half_range - 1)) + half_range * (part.kind == "u")
    return parts.astype(part)
