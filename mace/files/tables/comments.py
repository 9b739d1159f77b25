"""Lines that begin with #: comments, unless they are the header or an animal's row."""

from collections.abc import Callable

import polars as pl

from mace.errors import warn
from mace.files.tables.cells import find_header, find_separator, split, trimmed

COMMENT = r"^\s*#"
_ERROR_CELL = r"^\s*#(N/A|[A-Z/0]+[!?])"


def without_comments(
    name: str, numbered: pl.DataFrame, count_names: Callable[[list[str]], int], enough: int
) -> pl.DataFrame:
    """A header has `enough` of the names, and loses its #. `numbered` has `line` and `text`."""
    text = numbered["text"]
    if not (marked := text.str.contains(COMMENT)).any():
        return numbered
    marked &= ~text.str.contains(_ERROR_CELL)
    plain = text.filter(~marked)
    separator = find_separator(plain if len(plain) else text)
    cells = split(text, separator)
    width = cells.list.len()[-1 if plain.is_empty() else int((~marked).arg_true()[-1])]
    first = trimmed(cells.list.first())
    full = marked & (cells.list.len() == width)
    like_an_id = full & first.str.contains(r"^#[^\s#]+$")

    # Ids may begin with #. They then show elsewhere too, or in most of the rows.
    others = trimmed(cells.filter(like_an_id | ~marked).list.slice(1).explode().drop_nulls())
    numbered_ids = like_an_id & first.str.contains(r"\d")
    if (like_an_id & first.is_in(others.implode())).any() or numbered_ids.sum() > len(plain):
        marked &= ~like_an_id
    below_the_top = (~marked).cum_max() & (separator != " ")
    marked &= ~(full & below_the_top & first.str.contains(r"^###+$"))  # a cell too narrow to show
    like_a_row = like_an_id | (full & below_the_top)
    top = int((~marked).arg_true()[0]) if not marked.all() else len(text)
    below = text.filter(~marked)
    if top and (below.is_empty() or count_names(find_header(below, count_names)[2]) < enough):
        bare = text.head(top).str.replace(r"^\s*#+ *", "")
        for row in (split(bare, separator).list.len() == width).arg_true().reverse():
            if count_names(trimmed(split(bare[row : row + 1], separator)[0]).to_list()) >= enough:
                numbered = numbered.with_columns(text.clone().scatter(row, bare[row]))
                marked = marked.scatter(row, False)
                break
    if len(doubtful := numbered["line"].filter(marked & like_a_row)):
        warn(
            f"{name}, line {doubtful[0]} begins with # and is skipped as a comment, though it "
            f"looks like a row ({len(doubtful):,} in all). To keep it, quote its first cell"
        )
    return numbered.filter(~marked)
