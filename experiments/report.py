"""A results page in Markdown, with its tables as CSV and LaTeX and its figures as PNG and PDF."""

import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.claims import (
    MISSED,
    PARTLY,
    UNDETERMINED,
    UNMEASURED,
    Cause,
    Claim,
    Runs,
    spread,
    tally,
)
from experiments.exports import Lines, write_csv, write_latex
from experiments.records import NotMeasured, Record, Rows, migrated
from mace.files.output import replace_file
from mace.reports import plots

UNTESTED = "No cause has been tested for this miss."
_FIGURE = re.compile(r"[-+]?\d|(over|at least|at most) -?\d|no convergence|not (run|measured)")


def cell(make: Callable[..., str], *arguments: Any) -> str:
    """The text, or why there is none."""
    try:
        return make(*arguments)
    except NotMeasured as lack:
        return str(lack)


def cells(count: int, make: Callable[..., Sequence[str]], *arguments: Any) -> list[str]:
    """So many texts, or in the first of them why there are none."""
    try:
        return list(make(*arguments))
    except NotMeasured as lack:
        return [str(lack), *[""] * (count - 1)]


def paper_style(colour: str) -> dict[str, Any]:
    """How every figure marks a value that the paper prints."""
    return {"color": colour, "ls": "", "marker": "D", "ms": 7, "mfc": "white", "zorder": 3}


def filled(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        " ".join(text.split()),
        100,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
        break_long_words=False,
    )


def markdown_table(header: Sequence[str], lines: Lines) -> str:
    rule = ["--:" if right else "---" for right in _numeric(header, lines)]
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in (header, rule, *lines))
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def _numeric(header: Sequence[str], lines: Lines) -> list[bool]:
    """A column of figures may have words in the place of some."""
    columns = ([line[i] for line in lines if line[i]] for i in range(len(header)))
    return [2 * sum(bool(_FIGURE.match(cell)) for cell in cells) > len(cells) for cells in columns]


class Report:
    """Blocks of Markdown, in which NAME stands for the prefix of the report's files."""

    def __init__(self, title: str, record: Record) -> None:
        self.title, self.record = title, migrated(record)
        self.rows = Rows(self.record["rows"])
        self.claims: Sequence[Claim] = ()
        self._blocks = [f"# {title}"]
        self._files: dict[str, Callable[[Path], object]] = {}

    @property
    def is_quick(self) -> bool:
        return bool(self.record["scale"] == "quick")

    def together(self, *keys: str) -> list[Any]:
        """Rows whose times are to be compared, which needs one machine and one commit."""
        rows = [self.rows.finished(key) for key in keys]
        if len({self.record["setup_of"][key] for key in keys}) > 1:
            raise NotMeasured("not measured together")
        return rows

    def heading(self, text: str) -> None:
        self._blocks.append(f"## {text}")

    @contextmanager
    def part(self, subject: str = "This part") -> Iterator[None]:
        """If a row is lacking, a sentence that says so stands for all that the block adds."""
        blocks, files = len(self._blocks), dict(self._files)
        try:
            yield
        except NotMeasured as lack:
            self._blocks[blocks:], self._files = [], files
            self.text(f"{subject}: {lack}.")

    def sections(self, *sections: tuple[str, Callable[["Report"], None]]) -> None:
        """Each is a heading, and the function that writes the `part` under it."""
        for heading, write in sections:
            self.heading(heading)
            with self.part():
                write(self)

    def text(self, text: str) -> None:
        self._blocks.append(filled(text))

    def paper(self, question: str, citation: str) -> None:
        """The opening of a study: what its paper is about, for a newcomer."""
        self.text(
            f"{question} This page repeats that study on simulated data, as the real ones are "
            "private."
        )
        self.text(f"The paper is: {citation}")
        if self.is_quick:
            self.text("**This is the quick scale**, so the verdicts say little about the paper.")

    def findings(self, *findings: Callable[[], str]) -> None:
        """What was found, in a sentence or two each."""
        self.heading("What we found")
        sentences = []
        for finding in findings:
            with suppress(NotMeasured):
                sentences.append(finding())
        if len(sentences) < len(findings):
            sentences.append("Some rows are lacking, so this summary is incomplete.")
        self.text(" ".join(sentences))

    def conclusion(self, claims: Sequence[Claim], *findings: Callable[[], str]) -> None:
        """A study's findings, and then the count of its verdicts."""
        self.claims = claims
        self.findings(*findings, partial(tally, claims))

    def terms(self, meanings: Mapping[str, str]) -> None:
        self.heading("Terms")
        lines = (filled(f"**{term}** {meaning}", "- ") for term, meaning in meanings.items())
        self._blocks.append("\n".join(lines))

    def table(self, name: str, header: Sequence[str], lines: Lines) -> None:
        if not lines:
            raise NotMeasured
        self._blocks.append(markdown_table(header, lines))
        self._files[f"{name}.csv"] = partial(write_csv, [header, *lines])
        self._files[f"{name}.tex"] = partial(write_latex, [header, *lines], _numeric(header, lines))

    def verdicts(self, basis: str) -> None:
        """`basis` says where our values come from."""
        self.heading("The paper's claims")
        self.text(
            f"""{basis} Several runs are given by their median, with the range in brackets. The
            [index](index.md#the-rule) has the rule for the verdicts."""
        )
        header = ["Claim", "Figure", "Paper", "Repeated runs", "Large run", "Verdict"]
        self.table("claims", header, [_claim_line(claim) for claim in self.claims])
        self.text(
            "Each claim has this place in the paper, and its verdict rests on these stored rows."
        )
        lines = [
            [claim.text, claim.where, ", ".join(f"`{key}`" for key in claim.judged().keys)]
            for claim in self.claims
        ]
        self.table("sources", ["Claim", "Place", "Rows"], lines)
        self._explain("What the paper leaves open", UNDETERMINED)
        self._explain("Why we miss", PARTLY, MISSED)

    def _explain(self, heading: str, *verdicts: str) -> None:
        by_reason: dict[str, list[tuple[str, str]]] = {}
        for claim in self.claims:
            if claim.verdict in verdicts:
                reason, figures = _cause(claim)
                by_reason.setdefault(reason, []).append((f"**{claim.text}.**", figures))
        if by_reason:
            self.heading(heading)
        for reason, claims in by_reason.items():
            if len(claims) == 1:
                self.text(f"{claims[0][0]} {reason} {claims[0][1]}")
            else:
                self.text(reason)
                self._blocks.append("\n".join(filled(" ".join(each), "- ") for each in claims))

    def figure(self, name: str, caption: str, draw: Callable[[], Figure]) -> None:
        """`draw` is called only when the files are written, so it must hold its rows by now."""
        self.text(caption)
        description = re.sub(r"^Figure \d+\. ", "", " ".join(caption.split())).split(". ")[0]
        self._blocks.append(f"![{description.rstrip('.')}](NAME-{name}.png)")
        drawn = cache(draw)
        for suffix in ("png", "pdf"):
            self._files[f"{name}.{suffix}"] = lambda path: plots.save(drawn(), path)

    def markdown(self, name: str, source: str | None = None) -> str:
        """`source` is the name of the file of measurements."""
        record, source = self.record, source or f"{name}.json"
        setups = (record["setups"][record["setup_of"][key]] for key in self.rows)
        machines = dict.fromkeys(_machine(setup["hardware"]) for setup in setups)
        method = filled(
            f"""The measurements come from `python -m experiments {name} --scale {record["scale"]}
            --seed {record["seed"]}`, on {" and on ".join(machines) or "no machine yet"}.
            [{source}]({source}) holds them, with each row's machine, libraries and commit. A time
            is of one run unless the page says otherwise, and only times that were measured together
            are set in a ratio."""
        )
        page = "\n\n".join([*self._blocks, "## Method", method]) + "\n"
        return page.replace("](NAME-", f"]({name}-")

    def write(self, folder: Path, name: str, source: str | None = None) -> Path:
        for file, write in self._files.items():
            replace_file(folder / f"{name}-{file}", write)
        page, text = folder / f"{name}.md", self.markdown(name, source)
        replace_file(page, lambda path: path.write_text(text, encoding="utf-8"))
        return page


def _claim_line(claim: Claim) -> list[str]:
    def ours(runs: Runs | None) -> str:
        return cell(lambda: spread(np.atleast_1d(runs.values()), claim.style)) if runs else ""

    verdict, figure, *_ = claim.judged()
    return [
        *(claim.text, claim.figure, claim.paper.shown(claim.style)),
        *(ours(claim.repeated), ours(claim.large)),
        f"{verdict}: {figure}" if verdict == UNDETERMINED else verdict,
    ]


def _cause(claim: Claim) -> Cause:
    explain = claim.cause
    if claim.unreported and (claim.verdict == UNDETERMINED or not explain):
        explain = claim.unreported.explanation
    try:
        return explain() if explain else Cause(UNTESTED)
    except NotMeasured:
        return Cause(f"The test of the cause is {UNMEASURED}.")


def _machine(hardware: Mapping[str, Any]) -> str:
    return f"{hardware['processor']} with {hardware['cores']} cores and {hardware['memory_gb']} GB"
