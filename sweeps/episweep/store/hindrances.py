"""What real disks and object stores put in the way: stray files, and refusals that pass."""

import errno
import re
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# What file browsers and notebooks leave in any folder that they show.
_CLUTTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|Icon\r|Thumbs\.db|desktop\.ini|\.directory|\.ipynb_checkpoints",
    re.IGNORECASE,
)
# A judgement: 2.5 s in all outlasts a virus scanner or a rival writer, and a lasting fault is soon
# reported.
_PAUSES = 0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.6, 1.3


def is_clutter(name: str) -> bool:
    return bool(_CLUTTER.fullmatch(name))


def is_busy(error: OSError) -> bool:
    """Windows refuses a file that another process has open, and NFS one that was just replaced."""
    return error.errno in (errno.EACCES, errno.EBUSY, errno.ESTALE)


def patiently(action: Callable[[], T], may_pass: Callable[[OSError], bool]) -> T:
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if not may_pass(error):
                raise
        time.sleep(pause)
    return action()
