"""Fills a repeated field of integers from an array, without making a Python integer of each."""

import numpy as np
from google.protobuf.message import Message

from nearcopy.arrays import Ints

_ONE_BYTE, _LENGTH_DELIMITED = 0x80, 2


def extend(message: Message, field: str, values: Ints) -> None:
    """The values are not negative."""
    if values.max(initial=0) >= _ONE_BYTE:
        getattr(message, field).extend(values.tolist())
    else:  # Then each is its own byte on the wire.
        tag = message.DESCRIPTOR.fields_by_name[field].number << 3 | _LENGTH_DELIMITED
        message.MergeFromString(_varint(tag) + _varint(len(values)) + values.astype(np.uint8).tobytes())


def _varint(value: int) -> bytes:
    rest, low = divmod(value, _ONE_BYTE)
    return bytes([low | _ONE_BYTE]) + _varint(rest) if rest else bytes([low])
