"""`mace.a22`: the inverse of the relationships among listed animals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from factor.relationship import a22_inverse
from factor.relationship.inverses import METHODS
from mace.errors import InputError, require_choice
from mace.files.matrices import DENSE_FORMATS, dense_symmetric
from mace.files.output import Output, describe, versions
from mace.files.pedigree import read_animals, read_pedigree
from mace.files.reading import Reading
from mace.files.table import Source
from mace.limits import require_traceable
from mace.phases import Phases, Progress
from ordering.kernel import Array

_STRIP = 256


@dataclass(frozen=True)
class SelectedInverse:
    """Rows and columns follow `ids`, which are in the order of the list."""

    ids: pl.Series
    inverse: Array = field(repr=False)


def a22(
    pedigree: Source,
    selected: Source,
    *,
    out: Any = None,
    method: str = "auto",
    format: str = "npy",
    progress: Progress | None = None,
    **reading: Any,
) -> SelectedInverse:
    """The dense inverse of A22. `out` gets it as "npy", "mtx" or "triplets", with its ids."""
    require_choice("method", method, METHODS)
    require_choice("format", format, DENSE_FORMATS)
    name, sources = (
        f"a22_inverse.{DENSE_FORMATS[format]}",
        {"pedigree": pedigree, "selected": selected},
    )
    output = None if out is None else Output(out, [name, "ids.csv"], sources.values(), "a22.json")
    phases = Phases(progress)
    with phases("reading"):
        animals = read_pedigree(pedigree, Reading.of(reading))
        require_traceable(animals.parents, "keep only the ancestors that matter")
        listed = read_animals(selected, animals)
    with phases("inverting", f"A22 of {len(listed):,} animals"):
        ascending = np.sort(listed)
        sire, dam = animals.parents
        try:
            inverse = a22_inverse(sire, dam, ascending, method)
        except np.linalg.LinAlgError as error:
            raise InputError(f"{error}; `mace pedigree --inverse` names the animals") from None
        if (listed != ascending).any():
            _reorder(inverse, np.searchsorted(ascending, listed))
    ids = animals.ids.gather(listed)
    if output is not None:
        run = {"inputs": describe(sources), "method": method, "versions": versions()}
        files = {name: dense_symmetric(inverse, ids, format), "ids.csv": ids.to_frame()}
        output.write(files, run | {"animals": len(ids), "seconds": phases.seconds}, phases)
    return SelectedInverse(ids, inverse)


def _reorder(square: Array, order: Array) -> None:
    """In strips, as there may be no room for a copy."""
    strips = [slice(top, top + _STRIP) for top in range(0, len(order), _STRIP)]
    for strip in strips:
        square[strip] = square[strip].take(order, axis=1)
    for strip in strips:
        square[:, strip] = square[order, strip]
