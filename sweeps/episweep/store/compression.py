"""The codec of compact trajectories: zarr's blosc, which shuffles the bytes and then runs zstd."""

from functools import cache
from typing import Any

# By trial: higher levels gain 1% in twice the time, and blosc's own small blocks lose 9%.
_LEVEL, _BLOCK_BYTES = 2, 1 << 20
CODEC = {
    "name": "blosc",
    "configuration": {
        "typesize": 4,
        "cname": "zstd",
        "clevel": _LEVEL,
        "shuffle": "shuffle",
        "blocksize": _BLOCK_BYTES,
    },
}
USUAL_RATIO = 1.5
"""By trial, of float32 states. It serves only to estimate the room that a store needs."""


@cache
def _blosc() -> Any:
    from numcodecs import Blosc, blosc

    # As zarr does. Its threads would write a chunk's blocks in any order.
    blosc.use_threads = False
    return Blosc("zstd", _LEVEL, Blosc.SHUFFLE, _BLOCK_BYTES)


def compressed(data: bytes) -> bytes:
    return bytes(_blosc().encode(memoryview(data).cast("f")))


def expanded(data: bytes, size: int) -> bytes | None:
    """None unless it comes to `size` bytes. blosc would trust the lengths in its header."""
    whole, _, own = (int.from_bytes(data[at : at + 4], "little") for at in (4, 8, 12))
    try:
        return bytes(_blosc().decode(data)) if (whole, own) == (size, len(data)) else None
    except RuntimeError:
        return None
