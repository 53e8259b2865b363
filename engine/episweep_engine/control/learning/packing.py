"""What is learnt, as bytes: a line of JSON, and then the arrays that it describes."""

import json
import math
from typing import Any, TypeVar, get_args, get_origin

import numpy as np

from ...inputs import Array

T = TypeVar("T")


def packed(value: object) -> bytes:
    """For named tuples and lists of arrays and plain values."""
    arrays: list[bytes] = []

    def described(array: Array) -> dict[str, object]:
        arrays.append(array.tobytes())
        return {"dtype": array.dtype.str, "shape": array.shape}

    return b"".join([json.dumps(value, default=described).encode(), b"\n", *arrays])


def unpacked(kind: type[T], data: bytes) -> T:
    """Raises ValueError unless the data have the form of `kind`."""
    line, _, arrays = data.partition(b"\n")
    start = 0

    def array(described: dict[str, Any]) -> Array:
        nonlocal start
        shape = described["shape"]
        found = np.frombuffer(arrays, described["dtype"], math.prod(shape), start)
        start += found.nbytes
        return found.reshape(shape).copy()

    try:
        return _built(kind, json.loads(line, object_hook=array))
    except (KeyError, TypeError) as error:
        raise ValueError(error) from None


def _built(kind: Any, value: Any) -> Any:
    """JSON has a list in place of each named tuple."""
    if not isinstance(value, list):
        return value
    if get_origin(kind) is list:
        return [_built(get_args(kind)[0], each) for each in value]
    record = (get_args(kind) or [kind])[0]  # it may be optional
    fields = zip(record.__annotations__.values(), value, strict=True)
    return record(*(_built(*each) for each in fields))
