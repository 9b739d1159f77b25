"""A results page in Markdown, with its tables as CSV and LaTeX and its figures as PNG and PDF."""

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.claims import UNMEASURED, Cause, Claim, shown, spread, tally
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
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *lines))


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

    def conclusion(self, claims: Sequence[Claim], *findings: Callable[[], str]) -> None:
        """The opening: what was found, a sentence each, and then the count of verdicts."""
        self.claims, sentences = claims, []
        for finding in findings:
            with suppress(NotMeasured):
                sentences.append(finding())
        if len(sentences) < len(findings):
            sentences.append("Some rows are not measured, so this conclusion is incomplete.")
        self.text(" ".join([*sentences, tally(claims)]))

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
            f"""{basis} Our figure is the median, with the range in brackets. The
            [index](index.md#the-rule) gives the rule for the verdicts."""
        )
        header = ["Claim", "Figure", "Paper", "Ours", "Large run", "Verdict"]
        self.table("claims", header, [_claim_line(claim) for claim in self.claims])
        by_reason: dict[str, list[tuple[str, str]]] = {}
        for claim in self.claims:
            if claim.is_missed:
                reason, figures = _cause(claim)
                by_reason.setdefault(reason, []).append((f"**{claim.text}.**", figures))
        if by_reason:
            self.heading("Why we miss")
        for reason, missed in by_reason.items():
            if len(missed) == 1:
                self.text(f"{missed[0][0]} {reason} {missed[0][1]}")
            else:
                self.text(reason)
                self._blocks.append("\n".join(filled(" ".join(each), "- ") for each in missed))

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
        method = filled(
            f"""The measurements in [{source}]({source}) come from `python -m experiments {name}
            --scale {record["scale"]} --seed {record["seed"]}`. A time is of one run unless the page
            says otherwise, and times are compared only between rows of the same setup. The setups
            were these:"""
        )
        used = sorted(Counter(record["setup_of"][key] for key in self.rows).items())
        setups = "\n".join(filled(_setup(record["setups"][i], n), "- ") for i, n in used)
        page = "\n\n".join([*self._blocks, "## Method", method, setups]) + "\n"
        return page.replace("](NAME-", f"]({name}-")

    def write(self, folder: Path, name: str, source: str | None = None) -> Path:
        for file, write in self._files.items():
            replace_file(folder / f"{name}-{file}", write)
        page, text = folder / f"{name}.md", self.markdown(name, source)
        replace_file(page, lambda path: path.write_text(text, encoding="utf-8"))
        return page


def ours(claim: Claim) -> str:
    return cell(lambda: spread(claim.values(), claim.style))


def _claim_line(claim: Claim) -> list[str]:
    large = claim.large
    return [
        *(claim.text, claim.figure, claim.paper.shown(claim.style), ours(claim)),
        cell(lambda: shown(large(), claim.style)) if large else "",
        claim.verdict,
    ]


def _cause(claim: Claim) -> Cause:
    try:
        return claim.cause() if claim.cause else Cause(UNTESTED)
    except NotMeasured:
        return Cause(f"The test of the cause is {UNMEASURED}.")


def _setup(setup: Mapping[str, Any], rows: int) -> str:
    machine = setup["hardware"]
    commit = f", at commit {setup['commit']}" if setup["commit"] else ""
    libraries = ", ".join(f"{key} {version}" for key, version in setup["versions"].items())
    return f"""{rows:,} row{"s" * (rows > 1)} on {machine["processor"]} with {machine["cores"]}
        cores and {machine["memory_gb"]} GB{commit}. BLAS: {"; ".join(setup["blas"])}. Versions:
        {libraries}."""
