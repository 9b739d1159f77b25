"""`mace.a22`: the inverse of the relationships among listed animals."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from factor.relationship import a22_inverse
from mace.errors import InputError
from mace.files.matrices import DENSE_FORMATS, dense_symmetric
from mace.files.output import Output, describe, versions
from mace.files.pedigree import read_animals, read_pedigree
from mace.files.sources import AnimalList, FilePath, Source
from mace.limits import require_traceable
from mace.options.definition import takes
from mace.options.reading import Codes, Columns, Reading
from mace.options.solving import A22Method
from mace.options.tools import A22Options, Format
from mace.phases import Phases, Progress
from mace.runs.results import short_repr
from ordering.kernel import Array

_STRIP = 256


@dataclass(frozen=True)
class SelectedInverse:
    """The result of `a22`.

    Attributes
    ----------
    ids : polars.Series
        The selected animals, in the order of their list.
    inverse : numpy.ndarray
        The inverse of their relationships. Its rows and columns follow `ids`.
    """

    ids: pl.Series
    inverse: Array

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.ids):,} animals")


@takes(A22Options, Reading)
def a22(
    pedigree: Source,
    selected: AnimalList,
    *,
    out: FilePath | None = None,
    format: Format = A22Options.format,
    method: A22Method = A22Options.method,
    columns: Columns | None = Reading.columns,
    group_prefix: str | None = Reading.group_prefix,
    groups_after: int | None = Reading.groups_after,
    unknown: Codes | None = Reading.unknown,
    selfing: bool = Reading.selfing,
    make_groups: int | None = Reading.make_groups,
    progress: Progress | None = None,
) -> SelectedInverse:
    """Invert A22, the matrix of pedigree relationships among selected animals.

    Parameters
    ----------
    pedigree : path or frame
        As for `solve`.
    selected : path, frame or list of ids
        The animals, such as the genotyped ones.
    out : path, optional
        A folder to write the inverse and its ids in.
    {options}

    Returns
    -------
    SelectedInverse
        The dense `inverse`, and its `ids`.

    Raises
    ------
    InputError
        If the input cannot be used. Input that is only doubtful gives an `InputWarning`.
    MemoryError
        If the result would not fit.

    Examples
    --------
    >>> import mace
    >>> import polars as pl
    >>> half_sibs = pl.DataFrame({"animal": ["b", "c"], "sire": "a", "dam": None})
    >>> mace.a22(half_sibs, ["b", "c"]).inverse.round(3).tolist()
    [[1.067, -0.267], [-0.267, 1.067]]
    """
    chosen, reading = A22Options.of(locals()), Reading.of(locals())
    names = {each: f"a22_inverse.{suffix}" for each, suffix in DENSE_FORMATS.items()}
    sources = {"pedigree": pedigree, "selected": selected}
    output = (
        None
        if out is None
        else Output(out, [*names.values(), "ids.csv"], sources.values(), "a22.json")
    )
    phases = Phases(progress)
    with phases("reading"):
        animals = read_pedigree(pedigree, reading)
        require_traceable(animals.parents, "keep only the ancestors that matter")
        listed = read_animals(selected, animals)
    with phases("inverting", f"A22 of {len(listed):,} animals"):
        ascending = np.sort(listed)
        sire, dam = animals.parents
        try:
            inverse = a22_inverse(sire, dam, ascending, chosen.method)
        except np.linalg.LinAlgError as error:
            raise InputError(f"{error}; `mace pedigree --inverse` names the animals") from None
        if (listed != ascending).any():
            _reorder(inverse, np.searchsorted(ascending, listed))
    ids = animals.ids.gather(listed)
    if output is not None:
        run = {"inputs": describe(sources), "method": method, "versions": versions()}
        files = {names[format]: dense_symmetric(inverse, ids, format), "ids.csv": ids.to_frame()}
        output.write(files, run | {"animals": len(ids), "seconds": phases.seconds}, phases)
    return SelectedInverse(ids, inverse)


def _reorder(square: Array, order: Array) -> None:
    """In strips, as there may be no room for a copy."""
    strips = [slice(top, top + _STRIP) for top in range(0, len(order), _STRIP)]
    for strip in strips:
        square[strip] = square[strip].take(order, axis=1)
    for strip in strips:
        square[:, strip] = square[order, strip]
