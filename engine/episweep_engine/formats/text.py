"""The one place where users' files are opened and decoded."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from ..errors import InputError, warn

# Bytes. A judgement: room for a matrix written out in a model, against scanning a wrong file.
LARGEST_TEXT = 4 * 2**20
FilePath = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1253",
    "cp1251",
    "cp1250",
    "mac_roman",
    "cp850",
    "cp932",
    "gbk",
    "cp949",
)
_WORD = re.compile(r"[^\W\d_]+")
# Bytes in which to look for UTF-16. A judgement: enough to get past a title in another script.
_UTF16_SAMPLE = 4096
# Latin text in UTF-16 has zeros in half its bytes, all on one side. A judgement: ask half of that.
_MANY_ZEROS = 1 / 4
# The other side has a zero only for a letter such as U+0100. A judgement: one letter in ten.
_FEW_ZEROS = 1 / 20
# Characters in which to judge a code page. A judgement: rare accents seen, against time.
_WESTERN_SAMPLE = 200_000
# Of the words with accents, the share that may hold nothing else. A judgement: in Western text
# almost none do, and in misread Greek or Cyrillic almost all.
_MOST_FOREIGN = 1 / 4


def read_bytes(path: FilePath, limit: int) -> bytes:
    """The contents of an ordinary file of at most `limit` bytes."""
    try:
        file = Path(path).expanduser()
        if file.exists() and not file.is_file():
            raise InputError(f"{path} is not a file. Give the path of a file.")
        if file.stat().st_size > limit:
            raise InputError(
                f"{path} is larger than the limit of {limit // 2**20} MB. "
                "Check that it is the right file, or split it."
            )
        return file.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}. Check the path.") from None


def read_text(path: FilePath, limit: int = LARGEST_TEXT) -> str:
    """A text file in any common encoding, with plain line ends and no byte-order mark."""
    return decode(read_bytes(path, limit), str(path))


def decode(data: bytes, origin: str) -> str:
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _has_utf8_letters(data):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{origin}:{line}: the file is cut short, mixes encodings or is not text. "
                "Save it again as UTF-8."
            ) from None
        text = _legacy_text(data, origin)
    text = plain_lines(text.rstrip("\0\x1a"))
    if "\0" in text:
        raise InputError(f"{origin} is not a text file. Save it as plain text in UTF-8.")
    return text


def plain_lines(text: str) -> str:
    return re.sub("\r\r?\n?", "\n", text.lstrip("\ufeff"))


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of digits and Latin letters.
    head = data[:_UTF16_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > _MANY_ZEROS * len(head) and min(even, odd) < _FEW_ZEROS * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _has_utf8_letters(data: bytes) -> bool:
    """Whether most bytes outside ASCII are valid UTF-8, which is never so in a code page."""
    valid = data.decode("utf-8", "ignore")
    broken = len(data) - len(valid.encode())
    return len(valid) - len(valid.encode("ascii", "ignore")) > max(2 * broken, 2)


def _legacy_text(data: bytes, origin: str) -> str:
    """Western Windows text if it reads as such, since detection is unsure of a few accents."""
    western = data.decode("cp1252", "replace")
    if _reads_as_western(western[:_WESTERN_SAMPLE]):
        return western

    from charset_normalizer import from_bytes

    best = from_bytes(data, cp_isolation=list(_CODE_PAGES)).best()
    if best is None:
        raise InputError(f"{origin}: the text encoding is not recognised. Save it as UTF-8.")
    warn(
        f"{origin} is not UTF-8, and was read as {best.encoding}. If its names look wrong, save it "
        "as UTF-8."
    )
    return str(best)


def _reads_as_western(text: str) -> bool:
    if "\ufffd" in text or re.search(r"[a-z][ŽŠŒŸƒˆ‡‚„†‰][a-z]", text):
        return False
    # In Greek or Cyrillic text read as Western, whole words turn into accented letters.
    foreign = [word for word in _WORD.findall(text) if len(word) > 1 and not word.isascii()]
    return sum(not any(map(str.isascii, word)) for word in foreign) <= _MOST_FOREIGN * len(foreign)


def printable(text: str) -> str:
    """Text for a terminal: each control character becomes one harmless character."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def folded(text: str) -> str:
    """The form in which headers and labels match, whatever their case, spacing and dashes."""
    plain = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text))
    return re.sub(r"[\s\u200b\ufeff]+", "", plain).casefold()
