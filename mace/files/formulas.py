"""How a model file writes an effect: `herd:year`, `legendre(dim, 4)` and `sire + 0.5*mgs`."""

import re
from collections.abc import Callable
from typing import NamedTuple

from mace.errors import InputError

HIGHEST_ORDER = 20
NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"
_LEGENDRE = re.compile(
    rf"(?i)legendre\s*\(\s*([^,]*[^,\s])\s*,\s*(\d+)\s*(?:,{NUMBER},{NUMBER})?\)"
)
# A minus needs blanks, as many names have one. The plus of 1e+2 is part of its number.
_BETWEEN = re.compile(r"\s*(?<!\d[eE])(\+)\s*|\s+(-)\s+")
_WEIGHTED = re.compile(rf"{NUMBER}\*\s*(.+)|(.+?)\s*\*{NUMBER}")


class Regressor(NamedTuple):
    """A column's values, a Legendre polynomial in them, or without a column the number 1."""

    column: str | None = None
    order: int | None = None  # of the polynomial
    span: tuple[float, float] | None = None  # that goes to -1 and 1; by default the data's range

    @property
    def label(self) -> str:
        return self.column or "" if self.order is None else f"legendre{self.order}({self.column})"


class Polynomial(NamedTuple):
    """As an effect has used it."""

    effect: str
    regressor: Regressor
    traits: list[str]
    span: tuple[float, float]


def is_polynomial(text: str) -> bool:
    return bool(re.match(r"(?i)legendre\s*\(", text))


def regressors(text: str, where: str) -> list[Regressor]:
    """One, or a polynomial's orders from 0."""
    if not is_polynomial(text):
        return [Regressor(text)]
    if not (found := _LEGENDRE.fullmatch(text)):
        raise InputError(
            f"{where} has '{text}': write legendre(COLUMN, ORDER), or with a range, "
            "legendre(COLUMN, ORDER, LOWEST, HIGHEST)"
        )
    column, order, low, high = found.groups()
    if int(order) > HIGHEST_ORDER:
        raise InputError(f"{where} has '{text}': give an order of at most {HIGHEST_ORDER}")
    if low and float(low) >= float(high):
        raise InputError(f"{where} has '{text}': give the range from its lowest to its highest")
    span = (float(low), float(high)) if low else None
    return [Regressor(column, k, span) for k in range(int(order) + 1)]


def crossed(text: str, is_column: Callable[[str], object]) -> list[str]:
    """The parts between colons. A column that is really so named comes first."""
    parts = [part.strip() for part in re.split(r":(?![^(]*\))", text)]
    return [text] if is_column(text) or not all(parts) else parts


def summed(text: str, is_column: Callable[[str], object]) -> list[tuple[float, str]]:
    """Each weight and column of a sum. A column that is really so named comes first."""
    first, *rest = _BETWEEN.split(text)
    signs = [1.0, *(-1.0 if minus else 1.0 for minus in rest[1::3])]
    parts = [part.strip() for part in (first, *rest[2::3])]
    if all(map(is_column, crossed(text, is_column))) or not all(parts):
        return [(1.0, text)]
    found = []
    for sign, part in zip(signs, parts, strict=True):
        weighted = None if is_column(part) else _WEIGHTED.fullmatch(part)
        if weighted:
            found.append((sign * float(weighted[1] or weighted[4]), weighted[2] or weighted[3]))
        else:
            found.append((sign, part))
    return found


def possible_columns(text: str) -> list[str]:
    """All that the text may name, whatever the data's header is."""
    terms = [term for _, term in summed(text, lambda _: False)]
    parts = [part for each in (text, *terms) for part in (each, *crossed(each, lambda _: False))]
    within = [found[1] for part in parts if (found := _LEGENDRE.fullmatch(part))]
    return list(dict.fromkeys([*parts, *within]))
