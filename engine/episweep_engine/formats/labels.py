"""Matching the labels in a table to those of a stratum, however age bands were spelt."""

import math
import re
from collections.abc import Sequence

from .dates import date_readings, month_and_number, serial_date
from .text import folded

Band = tuple[float, float]
_OPEN = r"(\d+)(?:\+|plus|and(?:over|older|above)|or(?:over|older|more))|(?:>=|≥|_?ge)(\d+)"
# Longer text is no band, and is spared the conversion of its digits.
_LONGEST_BAND = 40


class Labels:
    def __init__(self, labels: Sequence[str]) -> None:
        self._spelt = {folded(label): at for at, label in enumerate(labels)}
        self._bands = {band: at for at, label in enumerate(labels) if (band := _band(label))}

    def position(self, text: str) -> int | None:
        found = self._spelt.get(folded(text))
        if found is None and self._bands:
            bands = [band] if (band := _band(text)) else _before_it_was_a_date(text)
            if band and text.endswith(")"):
                # Where each band ends on the age at which the next begins, [0,5) is called 0-5.
                bands.append((band[0], band[1] + 1))
            matches = {self._bands[each] for each in bands if each in self._bands}
            found = matches.pop() if len(matches) == 1 else None
        return found


def _band(text: str) -> Band | None:
    """The first and the last whole age."""
    plain = re.sub(r"^(?:age[sd]?_?|[xy](?=[\d_]))|(?:years?|yrs?|y)(?:old)?", "", folded(text))
    if len(plain) > _LONGEST_BAND:
        return None
    if match := re.fullmatch(r"\[(\d+)[,;](\d+|inf|\+|∞)([)\]])", plain):
        last = int(match[2]) - (match[3] == ")") if match[2].isdecimal() else math.inf
        return int(match[1]), last
    if match := re.fullmatch(r"(\d+)(?:-|_|to|_to_)(\d+)|(\d{1,3})(?:\.0)?", plain):
        return int(match[1] or match[3]), int(match[2] or match[3])
    if match := re.fullmatch(_OPEN, plain):
        return int(match[1] or match[2]), math.inf
    if match := re.fullmatch(r"(?:<|under|_?lt)(\d+)", plain):
        return 0, int(match[1]) - 1
    return None


def _before_it_was_a_date(text: str) -> list[Band]:
    """A spreadsheet makes 5-9 into 9 May or 5 September, and 10-14 into October 2014 too."""
    if pair := month_and_number(text):
        return [pair, pair[::-1]]
    is_serial = re.fullmatch(r"[34]\d{4}", text)
    bands: list[Band] = []
    for date in [serial_date(int(text))] if is_serial else date_readings(text).values():
        bands += [(date.month, date.day), (date.day, date.month)]
        bands += [(date.month, date.year % 100)] * (date.day == 1)
    return bands
