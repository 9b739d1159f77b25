"""The options that say how to read a user's files. Every command that reads a pedigree has them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, cast

from mace.errors import InputError, require_choice
from mace.options.definition import OptionSet, Topic, option

ANCESTORS = ("sire", "dam", "mgs", "mgd")
_COLUMNS = {
    "pedigree": (
        "animal",
        *ANCESTORS,
        *(f"{name}_group" for name in ANCESTORS),
        "sex",
        "birth_year",
        "country",
    ),
    "proofs": ("animal", "country", "edc", "drp", "proof"),
    "parameters": ("country", "sire_sd", "h2", "residual_variance"),
}
PEDIGREE_COLUMNS = _COLUMNS["pedigree"]
COLUMN_NAMES = tuple(dict.fromkeys(name for names in _COLUMNS.values() for name in names))
SHARED_COLUMNS = ("animal", "country")


Codes = Sequence[str | float] | str | float
Missing = Codes | Mapping[str, Codes]
Columns = str | Sequence[str] | Mapping[str, str | int]


@dataclass(frozen=True)
class Reading(OptionSet):
    columns: Columns | None = option(
        None,
        "Say what your files call our columns, by name or by number from 1, as in "
        "animal=Tier,sire=3,proofs.animal=1.",
        "NAMES",
        topic=Topic.READING,
    )
    group_prefix: str | None = option(
        None,
        "A parent whose id begins with this text is a genetic group.",
        "TEXT",
        topic=Topic.READING,
    )
    groups_after: int | None = option(
        None,
        "A parent whose number is above this one is a genetic group, as in BLUPF90.",
        "N",
        topic=Topic.READING,
    )
    unknown: Codes | None = option(
        None,
        "Take this code, such as -1 or 9999, for an unknown parent too.",
        "CODE",
        topic=Topic.READING,
    )
    selfing: bool = option(
        False, "Allow an animal to be both a sire and a dam, as plants can be.", topic=Topic.READING
    )
    make_groups: int | None = option(
        None,
        "Put the unknown parents into genetic groups of at least this size, by their path of "
        "selection, origin and year of birth.",
        "SIZE",
        topic=Topic.MODEL,
    )

    def __post_init__(self) -> None:
        qualified = {f"{role}.{name}" for role, names in _COLUMNS.items() for name in names}
        for name in self._pairs().keys() - qualified:
            require_choice("name in --columns", name, COLUMN_NAMES)
        if self.group_prefix == "":
            raise InputError("the group prefix is empty: give the characters that begin a group")
        if self.groups_after is not None and self.groups_after < 1:
            raise InputError(
                f"--groups-after needs the number of the last animal, not {self.groups_after}"
            )
        object.__setattr__(self, "unknown", _as_list("unknown", self.unknown))
        if self.make_groups is not None and self.make_groups < 1:
            raise InputError(f"a group's least size must be 1 or more, not {self.make_groups}")

    @property
    def unknown_codes(self) -> list[str] | None:
        return _declared(self.unknown)

    def columns_of(self, role: str) -> dict[str, str]:
        """Our names, and what this file calls them: a name, or a number from 1."""
        pairs = self._pairs()
        named = {
            name: pairs.get(f"{role}.{name}", pairs.get(name)) for name in _COLUMNS.get(role, ())
        }
        return {name: given for name, given in named.items() if given is not None}

    def _pairs(self) -> dict[str, str]:
        if self.columns is None or isinstance(self.columns, Mapping):
            return {name: str(given) for name, given in (self.columns or {}).items()}
        listed = (
            self.columns if isinstance(self.columns, list | tuple) else str(self.columns).split(",")
        )
        items = [[part.strip() for part in str(item).split("=", 1)] for item in listed]
        if all(len(item) == 1 for item in items):  # the pedigree's columns, in order
            return {f"pedigree.{name}": str(k) for k, (name,) in enumerate(items, 1) if name}
        if not all(len(item) == 2 and all(item) for item in items):
            raise InputError(f"write --columns like animal=Tier,sire=3, not '{self.columns}'")
        return {item[0]: item[1] for item in items}


@dataclass(frozen=True)
class DataReading(Reading):
    """For the commands that read records or proofs too."""

    missing: Missing | None = option(
        None,
        "Take this code, such as -999, for a missing value in the records or proofs too.",
        "CODE",
        topic=Topic.READING,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        given: Any = self.missing
        if isinstance(given, Mapping):
            given = {str(column): _as_list("missing", codes) for column, codes in given.items()}
        else:
            given = _as_list("missing", given)
        object.__setattr__(self, "missing", given)

    def require_columns(self, used: Sequence[str]) -> None:
        """Codes for a misspelt column would apply to nothing."""
        for column in self.missing if isinstance(self.missing, Mapping) else ():
            require_choice("column in missing", column, used)

    def missing_codes(self, column: str) -> list[str] | None:
        by_column = isinstance(self.missing, Mapping)
        return _declared(cast(Any, self.missing).get(column) if by_column else self.missing)


def _as_list(name: str, codes: Any) -> list[str] | None:
    """As text, which reads back from a run's record as it was."""
    if codes is None:
        return None
    codes = [codes] if isinstance(codes, str) or not isinstance(codes, Iterable) else list(codes)
    if any(isinstance(code, bool) or not isinstance(code, str | Real) for code in codes):
        raise InputError(f'{name} must list numbers or texts, like [-999, "x"], not {codes}')
    return [str(code).strip() for code in codes]


def _declared(codes: Any) -> list[str] | None:
    """None if the user has said nothing, and empty for the word that there are no such codes."""
    return [] if codes == ["none"] else codes
