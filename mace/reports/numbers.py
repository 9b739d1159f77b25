"""Numbers as text, for the reports and for what the commands print."""

from math import floor, isnan, log10
from typing import SupportsFloat

_MOST_DECIMALS = 6


def number(value: SupportsFloat | None, style: str = ",.0f") -> str:
    """In a style of `format`. A missing value is empty, and what rounds to 0 has no minus sign."""
    if value is None or isnan(value):
        return ""
    sign = "+" * style.startswith("+")
    return format(float(value), f"{sign}z{style.removeprefix('+')}")


def significant(value: SupportsFloat | None, digits: int = 4) -> str:
    """A large value keeps all its whole digits, as an exponent is harder to read."""
    is_large = value is not None and 10 ** (digits - 1) <= abs(float(value)) < 1e15
    return number(value) if is_large else number(value, f",.{digits}g")


def style_for(spread: float | None) -> str:
    """The style that gives three digits to this spread, which may be a standard deviation."""
    if not spread or not 10.0 ** (2 - _MOST_DECIMALS) <= spread < 1e15:
        return ".3g"
    return f",.{max(0, 2 - floor(log10(spread)))}f"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
