"""`mace.pedigree`: check a pedigree, summarise it, and write it sorted."""

from dataclasses import dataclass
from typing import Any

import polars as pl
from scipy import sparse

from factor.relationship import inbreeding
from factor.relationship.coefficients import henderson_inverse, mendelian_variances
from factor.relationship.parents import generations
from mace.files.matrices import matrix_market
from mace.files.output import Content, Output, describe, for_spreadsheet, versions
from mace.files.pedigree import read_pedigree_file
from mace.files.sources import FilePath, Source
from mace.limits import require_traceable
from mace.options.definition import takes
from mace.options.reading import Codes, Columns, Reading
from mace.options.tools import PedigreeOptions
from mace.pedigrees.faults import refuse_complete_inbreeding
from mace.pedigrees.pedigree import build_pedigree
from mace.pedigrees.repair import mend
from mace.phases import Phases, Progress
from mace.reports.pedigree import ancestors, summarise, with_further_columns
from mace.runs.results import short_repr
from ordering.kernel import Array

_TABLE, _INVERSE, _CHANGES = "pedigree.csv", "a_inverse.mtx", "changes.csv"


@dataclass(frozen=True)
class CheckedPedigree:
    """The results of `pedigree`.

    Attributes
    ----------
    summary : dict
        Counts of animals, parents and generations, and the mean and highest inbreeding.
    table : polars.DataFrame
        The pedigree with parents first, and each animal's generation and inbreeding.
    a_inverse : scipy.sparse.csr_array or None
        The inverse of the relationship matrix, if asked for. Its rows follow `table`.
    changes : polars.DataFrame or None
        What a repair changed, and why.
    """

    summary: dict[str, Any]
    table: pl.DataFrame
    a_inverse: sparse.csr_array | None
    changes: pl.DataFrame | None = None

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.table):,} animals")


@takes(PedigreeOptions, Reading)
def pedigree(
    source: Source,
    *,
    out: FilePath | None = None,
    inverse: bool = PedigreeOptions.inverse,
    repair: bool = PedigreeOptions.repair,
    columns: Columns | None = Reading.columns,
    group_prefix: str | None = Reading.group_prefix,
    groups_after: int | None = Reading.groups_after,
    unknown: Codes | None = Reading.unknown,
    selfing: bool = Reading.selfing,
    make_groups: int | None = Reading.make_groups,
    progress: Progress | None = None,
) -> CheckedPedigree:
    """Check and sort a pedigree, and find each animal's generation and inbreeding.

    Parameters
    ----------
    source : path or frame
        The pedigree, as for `solve`.
    out : path, optional
        A folder to write the results in.
    {options}

    Returns
    -------
    CheckedPedigree
        The sorted pedigree is its `table`.

    Raises
    ------
    InputError
        If the pedigree cannot be read, or has faults that are not to be repaired. It names them.

    Examples
    --------
    >>> import mace
    >>> import polars as pl
    >>> rows = pl.DataFrame({"animal": ["c", "b"], "sire": "a", "dam": ["b", None]})
    >>> mace.pedigree(rows).table.select("animal", "inbreeding").rows()
    [('a', 0.0), ('b', 0.0), ('c', 0.25)]
    """
    chosen, phases = Reading.of(locals()), Phases(progress)
    names = [_TABLE, _INVERSE, _CHANGES]
    output = None if out is None else Output(out, names, [source], "pedigree.json")
    with phases("reading"):
        read = read_pedigree_file(source, chosen)
        file, rows, changes = read.table, read.rows, None
        if repair:
            rows, changes = mend(rows, selfing=chosen.selfing)
            changes = changes.select(
                pl.Series(file.unit, file.lines[changes["row"]]), pl.exclude("row")
            )
        animals = build_pedigree(rows, file.where, read.reading)
        require_traceable(animals.parents, "evaluate without inbreeding")
    with phases("inbreeding"):
        sire, dam = animals.parents
        named = animals.ids.is_not_null().to_numpy()
        coefficient, generation = inbreeding(sire, dam), generations(sire, dam)
        table = ancestors(animals).with_columns(generation=generation, inbreeding=coefficient)
        table = table.filter(named)
        if repair:
            table = with_further_columns(table, file, rows)
        summary = summarise(animals, named, generation[named], coefficient[named])
    matrix = None
    if inverse:
        with phases("inverting", "A"):
            variance = mendelian_variances(sire, dam, coefficient)
            refuse_complete_inbreeding(variance, animals.ids)
            matrix = _without_implied(henderson_inverse(sire, dam, variance), named)
    if output is not None:
        files: dict[str, Content] = {_TABLE: table}
        if changes is not None:
            files[_CHANGES] = for_spreadsheet(changes)
        if inverse:
            files[_INVERSE] = matrix_market(matrix)
        run = {"inputs": describe({"pedigree": source}), "versions": versions(), "summary": summary}
        output.write(files, run, phases)
    return CheckedPedigree(summary, table, matrix, changes)


def _without_implied(inverse: sparse.csr_array, named: Array) -> sparse.csr_array:
    """Absorb the implied dams. No two of them are neighbours, so their block is diagonal."""
    if named.all():
        return inverse
    links = inverse[named][:, ~named]
    absorbed = links @ sparse.diags_array(1 / inverse.diagonal()[~named]) @ links.T
    return inverse[named][:, named] - absorbed
