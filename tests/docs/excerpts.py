"""Whether the output that a page shows is an excerpt of what was really printed.

The lines shown must have been printed one after another. White space is folded, and lines without
a letter or a digit, such as a table's rules, do not count. A line of `...` stands for any lines,
and `...` within a line for any text. So that another processor passes:

- a number with decimals or an exponent may be off by one in its last digit;
- a whole number must be equal, but one before "iterations" may be off by 5%, or by one;
- a number before "s" or "ms" is a time, and is not compared;
- two numbers below 1e-9 are both rounding errors, and count as equal.
"""

import re
from decimal import Decimal

GAP = "..."
# Digits within a name, as in C1 or h2, are text.
_NUMBER = r"(?<![\w.])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)(?!\w)"
_ROUNDING_ERROR, _SPARE_ITERATIONS = Decimal("1e-9"), Decimal("0.05")


def first_not_printed(shown, printed):
    """The first line of `shown` that breaks the excerpt, or None."""
    lines = _lines(printed)
    places = range(len(lines))  # at which the next line may stand
    for line in _lines(shown):
        if line == GAP:
            places = range(min(places, default=0), len(lines))
            continue
        places = [at + 1 for at in places if at < len(lines) and _same_line(line, lines[at])]
        if not places:
            return line
    return None


def _lines(text):
    folded = (" ".join(line.split()) for line in text.splitlines())
    return [line for line in folded if line == GAP or any(map(str.isalnum, line))]


def _same_line(shown, printed):
    parts = re.split(_NUMBER, shown)
    texts, numbers = parts[::2], parts[1::2]
    pattern = _NUMBER.join(".*".join(map(re.escape, text.split(GAP))) for text in texts)
    match = re.fullmatch(pattern, printed)
    return bool(match) and all(map(_same_number, numbers, match.groups(), texts[1:]))


def _same_number(shown, printed, following):
    if re.match(r" m?s\b", following):
        return True
    ours, theirs = (Decimal(each.replace(",", "")) for each in (shown, printed))
    if following.startswith(" iterations"):
        return abs(ours - theirs) <= max(1, _SPARE_ITERATIONS * ours)
    last_digit = Decimal(10) ** ours.as_tuple().exponent if re.search("[.e]", shown) else 0
    return abs(ours - theirs) <= last_digit or max(abs(ours), abs(theirs)) < _ROUNDING_ERROR
