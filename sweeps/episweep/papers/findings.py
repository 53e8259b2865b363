"""What a study's reproduction found: printed values beside ours, remarks and figures."""

import csv
import textwrap
from collections.abc import Collection
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, SupportsFloat

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_HEADER = ("Quantity", "Printed", "Ours", "Verdict", "Reason")
_WIDTH = 100


@dataclass(frozen=True)
class Row:
    printed: str
    ours: float | str
    verdict: str
    reason: str = ""


@dataclass
class Findings:
    title: str
    folder: Path
    rows: dict[str, Row] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def compare(
        self,
        quantity: str,
        printed: str,
        ours: SupportsFloat,
        *,
        within: float = 0,
        reason: str = "",
    ) -> None:
        """A number agrees if it is `within` the printed one, or within one in its last digit."""
        value = float(ours)
        last_digit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
        allowed = within or (last_digit if "." in printed else 1e-6)
        self._judge(quantity, printed, value, abs(value - float(printed)) <= allowed, reason)

    def claim(self, quantity: str, printed: str, ours: object, *, reason: str = "") -> None:
        self._judge(quantity, printed, str(ours), str(ours) == printed, reason)

    def record(self, quantity: str, ours: SupportsFloat) -> None:
        """A number of ours that has no printed one to meet."""
        self.rows[quantity] = Row("", float(ours), "")

    def remark(self, text: str) -> None:
        self.remarks.append(text)

    def count_failures(self, result: "xr.Dataset") -> None:
        """Say how many cases a sweep solved, so that none is left out in silence."""
        solved, cases = int((result["status"] == 1).sum()), result["status"].size
        self.remark(f"That sweep solved {solved:,} of its {cases:,} cases.")

    def figure(self, name: str, figure: "Figure") -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=120)

    def bars(self, name: str, panels: "dict[str, xr.DataArray]", log: Collection[str] = ()) -> None:
        """A panel for each title, with a bar for each label of its array's one dimension."""
        from ..plot.sheet import BLUE, SMALL, Sheet

        sheet = Sheet(None, len(panels), size=(4.2, 3.0), panel=(3.2, 2.4))
        for axes, (title, array) in zip(sheet.axes, panels.items(), strict=True):
            (dim,) = array.dims
            drawn = axes.bar(
                array[dim].values.astype(str), array.values, color=BLUE, log=title in log
            )
            axes.bar_label(
                drawn, fmt="%.4g", fontsize=SMALL - 1, padding=2, rotation=90 * (array.size > 4)
            )
            axes.set(xlabel=str(dim).capitalize(), ylabel=title)
            axes.margins(y=0.45 if array.size > 4 else 0.1)
        self.figure(name, sheet.finish())

    def write(self) -> str:
        """Save the table as CSV and everything as text, and return the text."""
        with open(self.folder / "findings.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([_HEADER, *self._cells()])
        text = self.text()
        (self.folder / "findings.txt").write_text(text + "\n", encoding="utf-8")
        return text

    def text(self) -> str:
        cells = self._cells()
        reasons = list(dict.fromkeys(row[4] for row in cells if row[4]))
        table = [_HEADER[:4]] + [
            (*row[:3], f"{row[3]} ({reasons.index(row[4]) + 1})" if row[4] else row[3])
            for row in cells
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        notes = [f"({number}) {reason}" for number, reason in enumerate(reasons, 1)]
        paragraphs = [
            "\n".join(textwrap.fill(each, _WIDTH, subsequent_indent="    ") for each in part)
            for part in (notes, self.remarks)
        ]
        return "\n\n".join(filter(None, [self.title, "\n".join(lines), *paragraphs]))

    def _judge(
        self, quantity: str, printed: str, ours: float | str, agrees: bool, reason: str
    ) -> None:
        if agrees:
            self.rows[quantity] = Row(printed, ours, "agrees")
        else:
            self.rows[quantity] = Row(printed, ours, "differs", reason or "No reason is known.")

    def _cells(self) -> list[tuple[str, ...]]:
        return [
            (quantity, row.printed, _shown(row.ours), row.verdict, row.reason)
            for quantity, row in self.rows.items()
        ]


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.7g}"
