"""The index of a results folder: every study's verdicts, and the rule behind them."""

from collections.abc import Mapping
from pathlib import Path

from experiments.claims import RULE, VERDICTS, tally
from experiments.report import Report, filled, markdown_table
from mace.errors import warn
from mace.files.output import replace_file

_TITLE = "# The papers' claims, and our verdicts"


def index_page(reports: Mapping[str, Report]) -> str:
    claims = [claim for report in reports.values() for claim in report.claims]
    given = [each for each in VERDICTS if any(claim.verdict == each for claim in claims)]
    counts = []
    for name, report in reports.items():
        verdicts = [claim.verdict for claim in report.claims]
        counted = (str(verdicts.count(verdict)) for verdict in given)
        counts.append([f"[{report.title}]({name}.md)", *counted])
    blocks = [
        _TITLE,
        filled(
            f"""Five papers proposed faster ways to solve the equations of animal breeding. We
            repeated their experiments on simulated data, as theirs are private, and judged each
            claim by one rule. {tally(claims)} A study's own page defines its terms, gives each
            claim's place in the paper, and explains each miss."""
        ),
        markdown_table(["Study", *map(str.capitalize, given)], counts),
        "## The rule",
        *map(filled, RULE),
        filled(
            """The tables give the size at which each verdict was reached, as a share of the
            paper's data. "5 at 10%" means five populations of a tenth of its size. Several runs
            are given by their median, with the range in brackets."""
        ),
    ]
    for report in reports.values():
        lines = []
        for claim in report.claims:
            verdict, ours, size, _ = claim.judged()
            paper = claim.paper.shown(claim.style)
            lines.append([claim.text, claim.figure, paper, ours, size, verdict])
        header = ["Claim", "Figure", "Paper", "Ours", "Judged at", "Verdict"]
        blocks += [f"## {report.title}", markdown_table(header, lines)]
    return "\n\n".join(blocks) + "\n"


def write_index(folder: Path, reports: Mapping[str, Report]) -> Path | None:
    page = folder / "index.md"
    if page.exists() and not (page.is_file() and page.read_bytes().startswith(_TITLE.encode())):
        warn(f"{page} is not ours, so no index of the verdicts was written: move it to get one")
        return None
    replace_file(page, lambda path: path.write_text(index_page(reports), encoding="utf-8"))
    return page
