"""The columns of a parameters file, so that estimates can be written as it was laid out."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from mace.files.tables.cells import matches
from mace.files.tables.table import Table
from ordering.kernel import Array

# A row with this word in this column keeps its heritability, whatever the trait info says, and
# even if it is above 1.
SOURCE, ESTIMATED = "residual_source", "estimated"
OWN_COLUMNS = ("country", "sire_sd", "h2", "residual_variance", SOURCE)

Role = str | int  # one of our columns, or the row of the country whose correlations a column holds


@dataclass(frozen=True)
class Layout:
    table: Table
    countries: pl.Series
    places: dict[Role, int]  # of the columns that the file has

    @classmethod
    def of(cls, table: Table, countries: pl.Series) -> "Layout":
        found: dict[Role, list[int]] = {name: table.located(name) for name in OWN_COLUMNS}
        taken = {place for places in found.values() for place in places}
        for k, country in enumerate(countries):  # by name alone, as a country may be a number
            found[k] = [place for place in matches(table.header, country) if place not in taken]
        return cls(table, countries, {role: at[-1] for role, at in found.items() if at})

    @property
    def unread(self) -> list[str]:
        read = set(self.places.values())
        return [name for k, name in enumerate(self.table.header) if name and k not in read]

    def filled(self, own: Mapping[str, Array], pairs: Array) -> pl.DataFrame:
        """The table with these values, which the flags that read the file will read too.

        Columns that the file lacks are added, and those that were not read are left out. But where
        the flags give columns by number, every column keeps its place.
        """
        values: dict[Role, Array | pl.Series] = {"country": self.countries}
        values |= {name: own[name] for name in own} | dict(enumerate(pairs.T))
        at = {place: role for role, place in self.places.items() if role in values}
        added = [role for role in values if role not in self.places]
        order: list[Role | None]
        if any(called.isdecimal() for called in self.table.given.values()):
            order = [*(at.get(place) for place in range(max(at) + 1)), *added]
        else:
            order = [at[place] for place in sorted(at)]
            for role, after in (("sire_sd", "country"), ("h2", "sire_sd")):
                if role in added:
                    order.insert(order.index(after) + 1, role)
            order += [role for role in added if role not in order]
        columns = [
            pl.Series(f"unused_{k}", [None] * len(pairs), dtype=pl.String)
            if role is None
            else pl.Series(self._name(role), values[role], nan_to_null=True)
            for k, role in enumerate(order, 1)
        ]
        return pl.DataFrame(columns)

    def _name(self, role: Role) -> str:
        if isinstance(role, int):
            return str(self.countries[role])
        if role in self.places:
            return role if self.table.headless else self.table.header[self.places[role]] or role
        called = self.table.given.get(role, role)
        return role if called.isdecimal() else called
