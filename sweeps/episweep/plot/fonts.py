"""Installed fonts for the letters of a label that Matplotlib's own font lacks."""

from contextlib import suppress
from functools import cache

from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.text import Text


def add_fallbacks(figure: Figure) -> None:
    for text in figure.findobj(Text):
        if letters := {letter for letter in text.get_text() if not letter.isascii()}:
            own = get_font(findfont(text.get_fontproperties()))
            lacking = sorted(each for each in letters if not own.get_char_index(ord(each)))
            if families := [*filter(None, map(_family_with, lacking))]:
                text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), *families])])


@cache
def _family_with(letter: str) -> str:
    upright = (f for f in fontManager.ttflist if f.style == "normal" and f.weight in (400, 500))
    # Matplotlib's font of last resort has a box for every letter.
    for font in (each for each in upright if not each.name.startswith("Last Resort")):
        with suppress(OSError, RuntimeError):  # a listed font may have gone
            if get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return ""
