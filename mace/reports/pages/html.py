"""The markup of a report: one HTML page that needs no other file. All text is escaped here."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { line-height: 1.2 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
p, li { max-width: 48rem }
/* A shadow at the right edge shows that a table goes on. At its end, white covers the shadow. */
.scroll { overflow-x: auto; margin: .6rem 0;
          background: linear-gradient(#fff, #fff) right / 1rem 100% no-repeat local,
                      linear-gradient(to left, #0004, #0000) right / 1rem 100% no-repeat }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th { vertical-align: bottom }
td { white-space: nowrap; vertical-align: top }
.text { text-align: left }
.prose td + td { white-space: normal }
.wide { font-size: 12px }
.wide th, .wide td { padding: .15rem .3rem }
nav ol { columns: 16rem; margin: 0 }
summary { cursor: pointer; font-weight: 600; padding: .25rem 0 }
img { max-width: 100%; height: auto }
.beside { display: flex; flex-wrap: wrap; gap: .6rem 1rem }
.beside .scroll:first-child { margin-right: 1.5rem }
figure { margin: 0; max-width: 100% }
figcaption { font-weight: 600; text-align: center; width: 0; min-width: 100% }
@media (max-width: 32rem) {
  table { font-size: 12px }
  th, td { padding: .2rem .3rem }
  .beside .scroll:first-child { margin-right: 0 }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PIXELS_AN_INCH = 96  # of CSS
_MOST_PANELS = 60
_MOST_ROOMY_COLUMNS = 12
Size = tuple[float, float]  # in inches


def document(title: str, body: Iterable[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<link rel="icon" href="data:,">{tag("title", title)}<style>{_STYLE}</style>'
    )
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">',
            f"<head>{head}</head>\n<body>",
            tag("h1", title),
            *body,
            "</body>\n</html>\n",
        ]
    )


def tag(name: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' * bool(kind)
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def with_contents(blocks: Iterable[str]) -> list[str]:
    """Puts a list of links before the blocks, with one for each main heading."""
    linked, links = [], list[str]()
    for block in blocks:
        if heading := re.fullmatch("<h2>(.*)</h2>", block):
            name = f"section-{len(links) + 1}"
            links.append(f'<li><a href="#{name}">{heading[1]}</a></li>')
            block = f'<h2 id="{name}">{heading[1]}</h2>'
        linked.append(block)
    return [tag("h2", "Contents"), f"<nav><ol>{''.join(links)}</ol></nav>", *linked]


def paragraph(*sentences: str) -> str:
    """Empty sentences are left out."""
    text = " ".join(filter(None, sentences))
    return text and tag("p", text)


def bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(tag("li", item) for item in items) + "</ul>"


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], texts: int = 1, *, prose: bool = False
) -> str:
    """The first `texts` columns hold names, and the others figures. Only `prose` may wrap."""

    def line(name: str, cells: Sequence[str]) -> str:
        return "".join(tag(name, cell, "text" * (k < texts)) for k, cell in enumerate(cells))

    lines = [line("th", header), *(line("td", row) for row in rows)]
    cells = "\n".join(f"<tr>{each}</tr>" for each in lines)
    kind = "prose" if prose else "wide" * (len(header) > _MOST_ROOMY_COLUMNS)
    return f'<div class="scroll"><table class="{kind}">\n{cells}\n</table></div>'


def folded(summary: str, markup: str, *, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}>{tag('summary', summary)}{markup}</details>"


def beside(parts: Iterable[str]) -> str:
    """They move below one another where the screen is narrow."""
    return '<div class="beside">' + "\n".join(parts) + "</div>"


def image(figure: Figure, description: str) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables have the names whole
        figure.savefig(png := io.BytesIO(), format="png", dpi=2 * _PIXELS_AN_INCH)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    width = _PIXELS_AN_INCH * figure.get_figwidth()
    return f'<img src="{source}" alt="{escape(description)}" width="{width:.0f}">'


def gallery(captions: Sequence[str], draw: Callable[[int, Size], Figure], subject: str) -> str:
    """A small figure for each caption. Each is an image of its own, so that they fit any screen."""
    size = (4.9, 3.3) if len(captions) in (1, 2, 4) else (3.3, 2.8)
    figures = beside(
        f"<figure>{tag('figcaption', caption)}{image(draw(k, size), f'{subject}: {caption}')}"
        "</figure>"
        for k, caption in enumerate(captions[:_MOST_PANELS])
    )
    is_cut = len(captions) > _MOST_PANELS
    return figures + paragraph(f"Only the first {_MOST_PANELS} are drawn." * is_cut)
