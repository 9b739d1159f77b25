"""A workbook's first sheet, with what the library would pass over in silence.

It gives an error, a formula without a stored value, and the rest of a merged cell as empty cells.
An empty parent is unknown and an empty record missing, so each would change the results unseen.
"""

import io
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mace.errors import listed, warn
from mace.files.tables.codes import UNREADABLE

Rows = list[list[Any]]

_CELL = rb'<(?:\w+:)?c r="([A-Z]+\d+)"([^>]*)>'
_FORMULA = re.compile(
    _CELL + rb"\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</(?:\w+:)?f>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)


def first_sheet(content: bytes, path: Path) -> Rows:
    """The first that is visible and not empty."""
    from python_calamine import CalamineWorkbook, MergedCellsNotSupported, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    visible = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    sheets = [sheet for name in visible if (sheet := _sheet(book, name)).height]
    if not sheets:
        return []
    if len(sheets) > 1:
        warn(f"{path} has the sheets {listed(s.name for s in sheets)}: only the first is read")
    rows = sheets[0].to_python(skip_empty_area=False)
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "xl/workbook.xml" in archive.namelist():
                _check_formulas(archive, sheets[0].name, rows, path)
            elif "content.xml" in archive.namelist():
                _warn_of_spans(archive.read("content.xml"), path)
    with suppress(MergedCellsNotSupported):
        for first, last in sheets[0].merged_cell_ranges:
            _fill_merged(rows, first, last)
    return rows


def _sheet(book: Any, name: str) -> Any:
    """With its merged cells, which the library cannot give for the format ods."""
    from python_calamine import MergedCellsNotSupported

    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:
        return book.get_sheet_by_name(name, load_merged_cells=False)


def _fill_merged(rows: Rows, first: tuple[int, int], last: tuple[int, int]) -> None:
    """Merged downwards, a value holds for each row. Merged across, only a title is clear."""
    (top, left), (bottom, right) = first, last
    if top >= len(rows) or left >= len(rows[top]) or (value := rows[top][left]) == "":
        return
    if sum(cell != "" for cell in rows[top]) == 1:
        return
    reason = f"{UNREADABLE}is merged with the cell to its left: unmerge them, and fill in each"
    for number, row in enumerate(rows[top : bottom + 1], top):
        if number == top or any(cell != "" for cell in row):
            row[left : right + 1] = [value, *[reason] * len(row[left + 1 : right + 1])]


def _warn_of_spans(xml: bytes, path: Path) -> None:
    if re.search(rb'number-rows-spanned="(?!1")', xml):
        warn(f"{path} has merged cells, which count only in their first row: save it as xlsx")


def _check_formulas(archive: zipfile.ZipFile, sheet: str, rows: Rows, path: Path) -> None:
    book = archive.read("xl/workbook.xml")
    xml = _sheet_xml(archive, book, sheet)
    if errors := re.findall(rb'<(?:\w+:)?c r="(\w+)"[^>]* t="e"', xml):
        cells = listed(cell.decode() for cell in errors)
        warn(f"{path}: the cells {cells} hold errors, such as #REF!, and count as empty")
    formulas = [each for each in _FORMULA.findall(xml) if b't="e"' not in each[1]]
    # Some programs store 0 for a formula, and ask the spreadsheet to calculate them.
    uncalculated = b'fullCalcOnLoad="1"' in book
    for name, attributes, value in formulas:
        if (uncalculated and value == b"0") or not (value or b't="str"' in attributes):
            row, column = _place(name.decode())
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = (
                f"{UNREADABLE}is a formula without a stored value, in cell {name.decode()}: open "
                "the workbook in a spreadsheet, and save it again"
            )


def _sheet_xml(archive: zipfile.ZipFile, book: bytes, name: str) -> bytes:
    sheets = ElementTree.fromstring(book).iterfind(".//{*}sheet")
    ids = [v for s in sheets if s.get("name") == name for k, v in s.items() if k.endswith("}id")]
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next((link.get("Target", "") for link in links if link.get("Id") in ids), "")
    member = target[1:] if target.startswith("/") else f"xl/{target}"
    return archive.read(member) if member in archive.namelist() else b""


def _place(cell: str) -> tuple[int, int]:
    """The row and the column of a name such as AB12, from 0."""
    letters, column = cell.rstrip("0123456789"), 0
    for letter in letters:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(cell[len(letters) :]) - 1, column - 1
