"""A page's tables as CSV and LaTeX."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

Lines = Sequence[Sequence[str]]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
          "<": "$<$", ">": "$>$", "|": "$|$"}  # fmt: skip


def write_csv(rows: Lines, path: Path) -> None:
    """Numbers lose their marks of thousands, so that programs can read them."""
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [cell.replace(",", "") if re.fullmatch(r"[\d,.]+", cell) else cell for cell in row]
            for row in rows
        )


def write_latex(rows: Lines, numeric: Sequence[bool], path: Path) -> None:
    def escaped(cell: str) -> str:
        return re.sub(r"[\\~^<>|&%$#_{}]", lambda m: _LATEX.get(m[0], "\\" + m[0]), cell)

    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in rows)
    columns = "".join("r" if right else "l" for right in numeric)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    path.write_text("\n".join([*lines, r"\end{tabular}", ""]), encoding="utf-8")
