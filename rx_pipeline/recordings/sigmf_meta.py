"""What a SigMF metadata file says about where its samples are, and how they are stored."""

import json
import re
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from rx_pipeline.errors import BadInput
from rx_pipeline.model.scenario import Real, Whole
from rx_pipeline.model.text import explain, lower_pairs

MOST_BYTES = 2**26
Count = Annotated[Whole, Field(ge=0, lt=2**63)]


class Global(BaseModel):
    datatype: str = Field(alias="core:datatype")
    sample_rate_hz: Annotated[Real, Field(gt=0, allow_inf_nan=False)] | None = Field(None, alias="core:sample_rate")
    channels: Count = Field(1, alias="core:num_channels", ge=1)
    offset: Count = Field(0, alias="core:offset")
    dataset: str | None = Field(None, alias="core:dataset")
    trailing_bytes: Count = Field(0, alias="core:trailing_bytes")
    sha512: str | None = Field(None, alias="core:sha512")
    metadata_only: bool = Field(default=False, alias="core:metadata_only")


class Capture(BaseModel):
    sample_start: Count = Field(alias="core:sample_start")
    global_index: Count | None = Field(None, alias="core:global_index")
    header_bytes: Count = Field(0, alias="core:header_bytes")


class Metadata(BaseModel):
    top: Global = Field(alias="global")
    captures: list[Capture] = []


class Segment(NamedTuple):
    """A stretch of a data file."""

    first_byte: int
    position: int  # in the stream that was recorded: a jump is lost samples
    samples: int


def parse_metadata(text: str, origin: str) -> Metadata:
    try:
        metadata = Metadata.model_validate(json.loads(text, object_pairs_hook=lower_pairs))
    except ValidationError as error:
        raise BadInput(f"{origin}: {explain(error)}") from None
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{origin}: not valid JSON: {error}") from None
    if metadata.top.metadata_only:
        raise BadInput(f"{origin}: core:metadata_only says that there are no samples")
    if metadata.top.dataset and re.search(r"[/\\\0]|^\.\.?$", metadata.top.dataset):
        raise BadInput(f"{origin}: core:dataset must name a file in the same folder, not {metadata.top.dataset!r}")
    return metadata


def part_type(datatype: str, origin: str) -> np.dtype[np.generic]:
    """The type of a sample's I or Q."""
    match = re.fullmatch(r"([cr])(f32|f64|[iu](?:32|16|8))(?:_([lb]e))?", datatype.strip().lower())
    if not match:
        raise BadInput(f"{origin}: core:datatype {datatype!r:.40} is unknown; SigMF has cf32_le, ci16_le and the like")
    if match[1] == "r":
        raise BadInput(f"{origin}: the samples are real-valued ({match[0]}); the receiver needs complex I/Q samples")
    if not match[3] and match[2][1:] != "8":
        raise BadInput(f"{origin}: core:datatype {match[0]} lacks the byte order; add _le or _be")
    return np.dtype(f"{'>' if match[3] == 'be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")


def segments(metadata: Metadata, instant_bytes: int, file_bytes: int, origin: str) -> list[Segment]:
    """The whole samples that the file holds, capture by capture."""
    captures = metadata.captures or [Capture.model_validate({"core:sample_start": 0})]
    starts = [capture.sample_start for capture in captures]
    if starts != sorted(starts):
        raise BadInput(f"{origin}: the captures must be in order of core:sample_start")
    if starts[0] >= metadata.top.offset:  # indices count from core:offset, though not all writers know it
        starts = [start - metadata.top.offset for start in starts]
    first_index = captures[0].sample_start if captures[0].global_index is None else captures[0].global_index
    found, headers, position = [], 0, 0
    for capture, start, end in zip(captures, starts, [*starts[1:], 2**63], strict=True):
        if capture.global_index is not None:
            if capture.global_index - first_index < position:
                raise BadInput(f"{origin}: core:global_index {capture.global_index} overlaps the capture before it")
            position = capture.global_index - first_index
        headers += capture.header_bytes
        first_byte = headers + start * instant_bytes
        count = min(end - start, (file_bytes - metadata.top.trailing_bytes - first_byte) // instant_bytes)
        if count > 0:
            found.append(Segment(first_byte, position, count))
        position += end - start
    return found
