"""A results page in Markdown, with its tables as CSV and LaTeX and its figures as PNG and PDF."""

import csv
import re
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.measurements import Record
from mace.files.output import replace_file
from mace.reports import plots

Rows = Sequence[Sequence[str]]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
          "<": "$<$", ">": "$>$", "|": "$|$"}  # fmt: skip


def verdict(*, reproduced: bool, partly: bool) -> str:
    return "reproduced" if reproduced else "partly" if partly else "not reproduced"


def met(condition: bool) -> str:
    return "met" if condition else "missed"


class Report:
    """Blocks of Markdown, in which NAME stands for the prefix of the report's files."""

    def __init__(self, title: str, record: Record) -> None:
        self._blocks, self._record = [f"# {title}"], record
        self._files: dict[str, Callable[[Path], object]] = {}

    def heading(self, text: str) -> None:
        self._blocks.append(f"## {text}")

    def text(self, text: str) -> None:
        self._blocks.append(textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False))

    def table(self, name: str, header: Sequence[str], rows: Rows) -> None:
        numeric = [
            any(re.match(r"[-+]?\d", row[i]) for row in rows)
            and all(len(row[i]) < 25 for row in rows)
            for i in range(len(header))
        ]
        rule = ["--:" if right else "---" for right in numeric]
        self._blocks.append("\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows)))
        self._files[f"{name}.csv"] = partial(_write_csv, [header, *rows])
        self._files[f"{name}.tex"] = partial(_write_latex, [header, *rows], numeric)

    def claims(self, claims: Sequence[Sequence[Any]]) -> None:
        """Each is the claim, our figure, the rule in words, and if it holds fully and partly."""
        self.heading("The paper's claims")
        self.table(
            "claims",
            ["Claim", "Ours", "Rule: reproduced; partly", "Verdict"],
            [[*text, verdict(reproduced=fully, partly=partly)] for *text, fully, partly in claims],
        )

    def figure(self, name: str, description: str, draw: Callable[[], Figure]) -> None:
        self._blocks.append(f"![{description}](NAME-{name}.png)")
        for suffix in ("png", "pdf"):
            self._files[f"{name}.{suffix}"] = lambda path: plots.save(draw(), path)

    def markdown(self, name: str) -> str:
        record, machine = self._record, self._record["hardware"]
        libraries = ", ".join(f"{key} {version}" for key, version in record["versions"].items())
        method = textwrap.fill(
            f"Made by `python -m experiments {name} --scale {record['scale']} --seed "
            f"{record['seed']}`, from the measurements in [{name}.json]({name}.json). Each time is "
            f"of one run, on {machine['processor']} with {machine['cores']} cores and "
            f"{machine['memory_gb']} GB. BLAS: {'; '.join(record['blas'])}. Versions: {libraries}.",
            100,
            break_on_hyphens=False,
        )
        page = "\n\n".join([*self._blocks, "## Method", method]) + "\n"
        return page.replace("](NAME-", f"]({name}-")

    def write(self, folder: Path, name: str) -> Path:
        for file, write in self._files.items():
            replace_file(folder / f"{name}-{file}", write)
        page = folder / f"{name}.md"
        replace_file(page, lambda path: path.write_text(self.markdown(name), encoding="utf-8"))
        return page


def _write_csv(rows: Rows, path: Path) -> None:
    """Numbers lose their marks of thousands, so that programs can read them."""
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [cell.replace(",", "") if re.fullmatch(r"[\d,.]+", cell) else cell for cell in row]
            for row in rows
        )


def _write_latex(rows: Rows, numeric: Sequence[bool], path: Path) -> None:
    def escaped(cell: str) -> str:
        return re.sub(r"[\\~^<>|&%$#_{}]", lambda m: _LATEX.get(m[0], "\\" + m[0]), cell)

    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in rows)
    columns = "".join("r" if right else "l" for right in numeric)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    path.write_text("\n".join([*lines, r"\end{tabular}", ""]), encoding="utf-8")
