"""The options that say how to read a user's files. Every command that reads a pedigree has them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mace.errors import InputError, require_choice
from mace.options.definition import OptionSet, option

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
COLUMN_NAMES = tuple(dict.fromkeys(name for names in _COLUMNS.values() for name in names))
SHARED_COLUMNS = ("animal", "country")


Columns = str | Sequence[str] | Mapping[str, str | int]


@dataclass(frozen=True)
class Reading(OptionSet):
    columns: Columns | None = option(
        None,
        "What your files call our columns, by name or by number from 1, as in "
        "animal=Tier,sire=3,proofs.animal=1.",
        "NAMES",
    )
    group_prefix: str | None = option(
        None, "A parent whose id begins with this text is a genetic group.", "TEXT"
    )
    selfing: bool = option(False, "Allow an animal to be both a sire and a dam, as plants can be.")
    make_groups: int | None = option(
        None,
        "Put the unknown parents into groups by path of selection, origin and year of birth, with "
        "at least this many in each.",
        "SIZE",
    )

    def __post_init__(self) -> None:
        qualified = {f"{role}.{name}" for role, names in _COLUMNS.items() for name in names}
        for name in self._pairs().keys() - qualified:
            require_choice("name in --columns", name, COLUMN_NAMES)
        if self.group_prefix == "":
            raise InputError("the group prefix is empty: give the characters that begin a group")
        if self.make_groups is not None and self.make_groups < 1:
            raise InputError(f"a group's least size must be 1 or more, not {self.make_groups}")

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
