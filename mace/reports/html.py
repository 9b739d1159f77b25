"""The parts of a report: one HTML page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child, td:first-child, .text td, .text th { text-align: left }
summary { cursor: pointer; font-weight: 600; padding: .25rem 0 }
img { max-width: 100%; height: auto }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(subject: str, run: dict[str, Any], sections: Iterable[str]) -> str:
    """The page of a MACE run, which begins with what was run."""
    chosen = " ".join(filter(None, (run["options"]["breed"], run["options"]["trait"])))
    title = f"{subject}{': ' * bool(chosen)}{chosen}"
    sizes = (
        "{records:,} records in {countries} countries, on a pedigree of {animals:,} animals and "
        "{groups:,} groups.".format(**run["sizes"])
    )
    body = [tag("h1", title), tag("p", sizes), *sections]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<link rel="icon" href="data:,">{tag("title", title)}<style>{_STYLE}</style>'
    )
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">',
            f"<head>{head}</head>\n<body>",
            *body,
            "</body>\n</html>\n",
        ]
    )


def statistics(figures: dict[str, Any], run: dict[str, Any]) -> str:
    """A table of these figures, and then of the run's times and inputs."""
    figures = figures | {f"seconds {name}": value for name, value in run["seconds"].items()}
    figures |= run["inputs"] | {"version": run["versions"].get("sparse-mace")}
    rows = [
        (name[0].upper() + name[1:].replace("_", " "), _shown(value))
        for name, value in figures.items()
        if value is not None
    ]
    return table(["Statistic", "Value"], rows, "text")


def _shown(value: Any) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def tag(name: str, text: str) -> str:
    """All text enters the page here."""
    return f"<{name}>{escape(text)}</{name}>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    lines = ["".join(tag("th", cell) for cell in header)]
    lines += ["".join(tag("td", cell) for cell in row) for row in rows]
    cells = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll"><table class="{kind}">\n{cells}\n</table></div>'


def image(figure: Figure, description: str) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables have the names whole
        figure.savefig(png := io.BytesIO(), format="png", dpi=192)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img src="{source}" alt="{description}" width="{96 * figure.get_figwidth():.0f}">'
