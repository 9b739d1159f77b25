"""The three files of a MACE run, joined into its model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from factor.memory import require_memory
from mace.errors import listed, warn
from mace.files.interbull import Choice
from mace.files.parameters import (
    LEAST_EIGENVALUE,
    Parameters,
    read_parameters,
    read_residual_correlations,
)
from mace.files.pedigree import read_pedigree, warn_of_founders
from mace.files.proofs import read_proofs
from mace.files.sources import Source
from mace.files.tables.table import NEEDS_ID
from mace.inputs.shared import Traced
from mace.inputs.start import completed, require_national_parameters, require_start
from mace.international.bending import bend
from mace.international.connections import common_bulls, islands
from mace.international.model import Model, Records, SharedDaughters
from mace.international.within import deregress
from mace.limits import require_few_groups, require_shallow
from mace.options.correlations import CorrelationOptions
from mace.options.international import ModelOptions
from mace.options.reading import DataReading
from mace.pedigrees.ids import positions
from mace.pedigrees.lineage import Lineage
from mace.pedigrees.pedigree import Pedigree
from mace.phases import Phases
from ordering.kernel import Array

BYTES_A_PROOF = 40  # in the passing arrays of a run


@dataclass(frozen=True)
class Inputs:
    """A model with the names of its parts."""

    model: Model
    pedigree: Pedigree
    parameters: Parameters  # as given
    correlations: Array  # as used
    common_bulls: Array
    edc: Array  # of each record
    national: Array | None  # the records' national proofs, if those were given
    left_out: dict[str, int]  # rows of the proofs, by reason
    herds: Array  # of each record; NaN if not given
    trait: str | None  # as the proofs name it

    @property
    def bulls(self) -> Array:
        """Each record's position in the pedigree."""
        return self.model.records.node - self.model.lineage.n_groups

    @property
    def countries(self) -> pl.Series:
        return self.parameters.countries

    def sizes(self) -> dict[str, int]:
        return {
            "animals": len(self.pedigree.listed),
            "groups": self.model.lineage.n_groups,
            "countries": len(self.countries),
            "records": len(self.model.records.node),
            "bulls_added_as_founders": self.pedigree.n_added,
        }

    def bending(self) -> dict[str, Any]:
        given = self.parameters.correlations
        change = abs(self.correlations - given)
        pair = np.unravel_index(np.argmax(change), change.shape)
        return {
            "smallest_eigenvalue": float(np.linalg.eigvalsh(given)[0]),
            "largest_change": float(change.max()),
            "between": " and ".join(self.countries.gather(list(map(int, pair))))
            if change.any()
            else None,
        }


def read_inputs(
    sources: Mapping[str, Any],
    options: ModelOptions,
    reading: DataReading,
    phases: Phases,
    *,
    deregressed: bool = True,
    for_reliabilities: bool = False,
    estimating: CorrelationOptions | None = None,
) -> Inputs:
    """Without `deregressed`, national proofs stay as they are.

    In a batch, a source may be a `Table` or a `Traced` pedigree that several jobs share.

    When `estimating`, the parameters are only a start: they are completed, and bent if need be.
    """
    with phases("reading"):
        choice = Choice(options.breed, options.trait)
        trait_info, columns = sources.get("trait_info"), reading.columns_of("parameters")
        parameters = read_parameters(
            sources["parameters"],
            columns,
            bend=options.bend,
            trait_info=trait_info,
            choice=choice,
            as_start=estimating is not None,
        )
        residual = None
        if (source := sources.get("residual_correlations")) is not None:
            residual = read_residual_correlations(source, columns, parameters)
        if estimating:
            require_start(parameters, estimating)
        proven = read_proofs(sources["proofs"], parameters, reading, options, choice)
        if estimating:
            parameters = completed(parameters, proven)
        animals, lineage, bulls = _pedigree(sources["pedigree"], reading, proven.animal)
        proven.table.refuse(bulls < 0, proven.animal, NEEDS_ID)
        warn_of_founders(animals, proven.animal, f"bulls in {proven.table.name}")
        _require_room(animals, len(parameters.countries), options)
        if for_reliabilities:
            require_shallow(animals.parents)
    with phases("inbreeding"):
        lineage = lineage or animals.lineage(inbreeding=options.inbreeding)
    records = Records(
        node=lineage.n_groups + bulls,
        country=proven.country,
        value=proven.value,
        variance=parameters.residual_variance[proven.country] / proven.edc,
    )
    common = common_bulls(records.node, records.country, len(parameters.countries))
    correlations = parameters.correlations
    if (options.bend or estimating) and np.linalg.eigvalsh(correlations)[0] < LEAST_EIGENVALUE:
        correlations = bend(correlations, 1.0 + common * (options.bend_weights == "common-bulls"))
    covariance = correlations * np.outer(parameters.scale, parameters.scale)
    model = Model(lineage, records, covariance, options.groups == "fixed", options.group_ridge)
    if residual is not None:
        model = replace(model, shared_daughters=SharedDaughters(residual, proven.edc))
        if estimating and proven.national:
            require_national_parameters(parameters, model.evaluations)
    _warn_of_islands(model, common, parameters.countries)
    if proven.national and deregressed:
        with phases("deregressing"):
            model = replace(model, records=replace(records, value=deregress(model)))
    national = proven.value if proven.national else None
    of_records = proven.edc, national, proven.left_out, proven.herds, proven.trait
    return Inputs(model, animals, parameters, correlations, common, *of_records)


def _pedigree(
    source: Source | Traced, reading: DataReading, ids: pl.Series
) -> tuple[Pedigree, Lineage | None, Array]:
    """With any of these bulls that it lacks; its lineage, if that is known; and their places."""
    if not isinstance(source, Traced):
        pedigree = read_pedigree(source, reading, founders=ids)
        return pedigree, None, positions(ids, pedigree.ids)
    if ((bulls := positions(ids, source.pedigree.ids)) < 0).any():
        source = source.with_founders(ids.filter(bulls < 0))
        bulls = positions(ids, source.pedigree.ids)
    return source.pedigree, source.lineage, bulls


def _warn_of_islands(model: Model, common: Array, countries: pl.Series) -> None:
    if len(parts := islands(model, common)) > 1:
        names = " | ".join(listed(countries.gather(part), 8) for part in parts)
        warn(
            f"no bull and no relative connects these countries to one another: {names}. Their "
            "proofs abroad rest on the correlations alone, and the populations' levels cannot be "
            "compared: check that a bull has the same id in every country"
        )


def _require_room(animals: Pedigree, n_countries: int, options: ModelOptions) -> None:
    purpose = f"a proof for {len(animals.listed):,} animals in {n_countries} countries"
    require_memory(
        BYTES_A_PROOF * len(animals.ids) * n_countries, purpose, "use a machine with more memory"
    )
    if options.groups == "fixed":
        require_few_groups(len(animals.group_names))
