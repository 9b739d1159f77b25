"""Lines of text as cells: finding the separator and the header."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import islice

import polars as pl

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MINUS = r'(^"?|\d[eE])[\u2212\u2013]([.,]?\d)'
MOST_TITLE_LINES = 30
NUMBER = r"^[-+]?\d+([.,]\d*)?$"
_SYNONYMS = {
    "animal": ("id", "animalid", "ind", "indiv", "individual", "bull", "bullid", "iid"),
    "sire": ("sireid", "father", "fatherid", "pat"),
    "dam": ("damid", "mother", "motherid", "mat"),
    "birth_year": ("born", "year", "yob", "birthdate"),
    "country": ("origin", "population"),
    "h2": ("heritability",),
}
# Names of columns that describe an animal, and hold neither its parents nor its calls.
DESCRIPTIVE = re.compile(
    r"(?i)#?(fid|sex|gender|phenotype|family|generation|gen|breed|line|herd|flock|farm|group|"
    r"cohort|batch|chip|plate|pop|population|country|origin|name|year|yob|born|birth.?(year|date)|"
    r"age|parity|inbreeding|call.?rate|index|row.?names?|unnamed: 0|)"
)
# Words that head a column far more often than they name an animal. They only help to tell a header.
USUAL_NAME = (
    r"(animal|sire|dam|father|mother|bull|cow|calf|progeny|offspring|ind|indiv|individual)(.?id)?|"
    r"id|mgs|mgd|sex|born|country|edc|drp|proof|tier|vater|mutter|p[eè]re|m[eè]re|padre|madre"
)


def matches(header: Sequence[str], name: str) -> list[int]:
    """The columns of this very name; failing that, in another spelling, or under a synonym."""
    return (
        [i for i, cell in enumerate(header) if cell == name]
        or [i for i, cell in enumerate(header) if _plain(cell) == _plain(name)]
        or [i for i, cell in enumerate(header) if _plain(cell) in _SYNONYMS.get(name, ())]
    )


def series_name(column: str) -> str:
    """Polars takes a series' name such as ^x$ for a pattern, unless a blank follows it."""
    return f"{column} " if column.startswith("^") and column.endswith("$") else column


def column_name(cells: pl.Series) -> str:
    """The reverse of `series_name`."""
    return cells.name[:-1] if series_name(cells.name[:-1]) == cells.name else cells.name


@lru_cache(4096)
def _plain(text: str) -> str:
    return re.sub(r"[\s_.#-]", "", text.casefold())


def split(lines: pl.Series, separator: str) -> pl.Series:
    """Each line as a list of cells, with their quotes and padding still on."""
    if separator == " ":
        return lines.str.extract_all(r'"(?:[^"]|"")*"|\S+')
    if not lines.str.contains('"', literal=True).any():
        return lines.str.split(separator)
    mark = re.escape(separator) if separator == "|" else separator
    cells = (lines + separator).str.extract_all(f' *"(?:[^"]|"")*" *{mark}|[^{mark}]*{mark}')
    return cells.list.eval(pl.element().str.strip_suffix(separator))


def normalised(cells: pl.Series) -> pl.Series:
    """Without padding. An accent or a minus is the same, however it was typed."""
    cells = cells.str.strip_chars()
    if (cells.str.len_bytes() != cells.str.len_chars()).any():
        cells = cells.str.normalize("NFC").str.replace_all(_MINUS, "${1}-$2")
    return cells


def trimmed(cells: pl.Series) -> pl.Series:
    """Normalised, and without quotes."""
    cells = normalised(cells)
    if cells.str.starts_with('"').any():
        unquoted = cells.str.replace(r'^"(.*)"$', "$1")
        return unquoted.str.replace_all('""', '"', literal=True).str.strip_chars()
    return cells


def find_header(
    lines: pl.Series, count_names: Callable[[list[str]], int]
) -> tuple[int, str, list[str]]:
    """The earliest line, with its separator, that has the most of the names."""
    top = lines.head(MOST_TITLE_LINES)
    candidates = []
    for separator in _SEPARATORS:
        if separator == " " or top.str.contains(separator, literal=True).any():
            rows = split(top, separator).to_list()
            cells = iter(
                trimmed(pl.Series([cell for row in rows for cell in row], dtype=pl.String))
            )
            candidates += [
                (k, separator, list(islice(cells, len(row)))) for k, row in enumerate(rows)
            ]
    widths = {separator: len(cells) for _, separator, cells in candidates}  # of the last line

    def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, bool, int, bool]:
        row, separator, cells = candidate
        return count_names(cells), widths[separator] > 1, -row, len(cells) > 1

    return max(candidates, key=merit)


def find_separator(lines: pl.Series) -> str:
    """Without a header: the first that all the top lines have. A comma may be a decimal mark."""
    top = lines.head(MOST_TITLE_LINES).str.strip_chars(" ")
    top = top.slice(len(top) // 2)  # below any title
    found = next((mark for mark in _SEPARATORS if top.str.contains(mark, literal=True).all()), " ")
    in_numbers = top.str.replace_all(r"(^|\s)[-+]?\d+,\d+(\s|$)", " ").str.replace_all(
        r"\s[-+]?\d+,\d+(\s|$)", " "
    )
    if found == "," and top.str.contains(" ").all() and not in_numbers.str.contains(",").any():
        return " "
    return found
