"""The index of a results folder: every study's verdicts, and the rule behind them."""

from collections.abc import Mapping
from pathlib import Path

from experiments.claims import RULE, VERDICTS, tally
from experiments.report import Report, filled, markdown_table, ours
from mace.errors import warn
from mace.files.output import replace_file

_TITLE = "# The papers' claims, and our verdicts"


def index_page(reports: Mapping[str, Report]) -> str:
    claims = [claim for report in reports.values() for claim in report.claims]
    counts = []
    for name, report in reports.items():
        verdicts = [claim.verdict for claim in report.claims]
        counted = (str(verdicts.count(verdict)) for verdict in VERDICTS)
        counts.append([f"[{report.title}]({name}.md)", report.record["scale"], *counted])
    blocks = [
        _TITLE,
        filled(
            f"""Each study repeats one paper's experiments. The papers' data are private, so ours
            are simulated, at the published sizes (the scale `paper`) or far below them (`quick`).
            {tally(claims)} A study's own page defines its terms, and explains each miss."""
        ),
        markdown_table(["Study", "Scale", *map(str.capitalize, VERDICTS)], counts),
        "## The rule",
        *map(filled, RULE),
    ]
    for report in reports.values():
        lines = [
            [each.text, each.figure, each.paper.shown(each.style), ours(each), each.verdict]
            for each in report.claims
        ]
        header = ["Claim", "Figure", "Paper", "Ours: median (range)", "Verdict"]
        blocks += [f"## {report.title}", markdown_table(header, lines)]
    return "\n\n".join(blocks) + "\n"


def write_index(folder: Path, reports: Mapping[str, Report]) -> Path | None:
    page = folder / "index.md"
    if page.exists() and not (page.is_file() and page.read_bytes().startswith(_TITLE.encode())):
        warn(f"{page} is not ours, so no index of the verdicts was written: move it to get one")
        return None
    replace_file(page, lambda path: path.write_text(index_page(reports), encoding="utf-8"))
    return page
