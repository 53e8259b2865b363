"""Numbers as spreadsheets around the world spell them, and what stands in their place."""

import re
import unicodedata

from .dates import date_readings, month_and_number, period_label

MISSING = frozenset(("", "na", "n/a", "nan", "#n/a", "null", "none", "-", "–", "—", "."))
WITHHELD_REMEDY = "Among counts, an empty cell is a period with no report. Elsewhere, give a value."

_NARROW = str.maketrans("．，－＋％", ".,-+%")
_NUMBER = re.compile(r"([+-]?)([0-9.,]*+)([eE][+-]?[0-9]++)?( ?%)?")
_GROUPED = re.compile(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))")
_COULD_BE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(?:_[0-9]{2,3})*_[0-9]{3}")
_ERROR = re.compile(r"(?i)#[^\W\d][\w/ ]{1,20}[!?]|#N/?[AVD]|#{3,}|Err:\d+")
_WITHHELD = re.compile(
    r"(?:[<>≤≥]=?|less than|fewer than|under) ?\d+|\d ?(?:-|to) ?\d+|\*+|\.{2,}|-{2,}|[:…?]"
    r"|[\[(]?(?:x+|c|s|d|u|z|n\.?[pr]\.?)[\])]?"
    r"|(?:suppress|withh[eo]ld|censor|redact|mask|confiden|missing|unknown|not |no data).*"
)


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[−–]", "-", re.sub(r"\s", " ", cell)).translate(_NARROW)
        cell = "".join(str(unicodedata.decimal(c, c)) for c in cell)
    return _GROUPED.sub("", cell)


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a number shows: "" if it has none, "?" for 1,234, None for text."""
    match = _NUMBER.fullmatch(_plain(cell))
    if not match or not (digits := match[2]).strip(".,"):
        return None
    marks = re.sub("[0-9]", "", digits)
    if len(marks) > 1 and len(set(marks)) == 1:
        return "." if marks[0] == "," else ","
    return "?" if _COULD_BE_THOUSANDS.fullmatch(digits) and not match[3] else marks[-1:]


def to_number(cell: str, mark: str) -> float | None:
    """The number in a cell, given its decimal mark."""
    match = _NUMBER.fullmatch(_plain(cell))
    if not match or not match[2].strip(".,"):
        return None
    whole, _, fraction = match[2].partition(mark or ".")
    whole = re.sub("[.,]", "_", whole)
    if ("_" in whole and not _THOUSANDS.fullmatch(whole)) or re.search("[.,]", fraction):
        return None
    value = float(f"{match[1]}{whole}.{fraction}{match[3] or ''}")
    return float(f"{value / 100:.15g}") if match[4] else value


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date, and so no heading."""
    mark = decimal_mark(cell)
    is_number = mark is not None and to_number(cell, mark.strip("?") or ".") is not None
    if is_number or mark == "?" or date_readings(cell):
        return True
    # A season, such as 2019-20, may well be a heading.
    label = period_label(cell)
    return bool(label and (label.kind or label.number <= 12))


def is_broken(cell: str) -> bool:
    """Whether a cell is a spreadsheet's error, or a formula in place of its value."""
    return cell.startswith("=") or bool(_ERROR.fullmatch(cell))


def fault_in(cell: str) -> tuple[str, str]:
    """Why a cell is no number, and the remedy."""
    if cell.startswith("="):
        remedy = "Open the file in a spreadsheet and save it again, or type the number."
        return "is a formula with no stored value", remedy
    if is_broken(cell):
        return "is not a number but a spreadsheet's error", "Mend the formula, or type the number."
    if _WITHHELD.fullmatch(_plain(cell).casefold()):
        return "is not a number but the mark of a withheld one", WITHHELD_REMEDY
    if date_readings(cell) or month_and_number(cell):
        return "is a date, not a number", "Format the cell as a number, and type it again."
    return "is not a number", "Give a plain number, without units."
