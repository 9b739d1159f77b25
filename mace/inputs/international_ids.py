"""A country's own ids as Interbull's: the breed, the country, the sex, and 12 more places."""

import polars as pl

from mace.errors import InputError, listed, warn
from mace.pedigrees.ids import INTERNATIONAL_ID

_NUMBER = r"^[A-Z0-9]{1,12}$"
_ADVICE = "give it one in the column international_id of --bulls"


def international_ids(
    animals: pl.Series, sex: pl.Series, stated: pl.Series, origin: str, source: str
) -> pl.Series:
    """`stated` is null where the user gives none. `origin` is the breed and the country."""
    ids = stated.fill_null(animals)
    is_own = ~ids.str.contains(f"^{INTERNATIONAL_ID}$")
    for row in (is_own & (stated.is_not_null() | ~ids.str.contains(_NUMBER))).arg_true()[:1]:
        raise InputError(
            f"{source}: the id '{ids[row]}' is no international id of 19 characters, like "
            f"{origin}M000000012345"
            + f", and no number of up to 12 digits and capitals: {_ADVICE}" * (stated[row] is None)
            + ": correct it in --bulls" * (stated[row] is not None)
        )
    ids = (origin + sex + ids.str.pad_start(12, "0")).zip_with(is_own, ids)
    for row in (ids.str.slice(6, 1) != sex).arg_true()[:1]:
        raise InputError(
            f"{source}: the id '{ids[row]}' is of the other sex than that "
            f"{'sire' if sex[row] == 'M' else 'dam'}: correct the id or the pedigree"
        )
    for row in (ids.is_duplicated() | ids.str.contains(r"^.{7}[U0]+$")).arg_true()[:1]:
        raise InputError(
            f"{source}: {listed(animals.filter(ids == ids[row]))} would have the id '{ids[row]}', "
            f"which names no one animal: {_ADVICE}"
        )
    if is_own.any():
        first = is_own.arg_true()[0]
        warn(
            f"{is_own.sum():,} animals have no international id, and are sent as born in this "
            f"country, such as {animals[first]} as {ids[first]}. An animal from abroad then passes "
            f"for another than at home: {_ADVICE}"
        )
    return ids
