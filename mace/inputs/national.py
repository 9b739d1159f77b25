"""A model file with its data and pedigree, joined into an animal model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mace.errors import listed, warn
from mace.files.categories import Extremes
from mace.files.effects import Named, RandomSection
from mace.files.foreign import ForeignProofs, read_foreign
from mace.files.formulas import Polynomial
from mace.files.genotypes.reading import Reader, read_genotypes
from mace.files.model import ModelFile
from mace.files.placeholders import names_no_animal
from mace.files.records import Records, read_records
from mace.files.tables.cells import column_name, matches
from mace.files.tables.codes import is_among
from mace.files.tables.table import Table
from mace.inputs.covariances import require_usable_covariances
from mace.inputs.curves import curve_columns
from mace.inputs.doubts import warn_of_dependent, warn_of_empty_model, warn_of_extreme_groups
from mace.inputs.effects import Design
from mace.inputs.genomic import Genotyped
from mace.inputs.metafounders import Gamma
from mace.inputs.relationships import Related, Relatives
from mace.national.covariates import Standardised, standardise
from mace.national.model import AnimalModel, Categories, RandomEffect
from mace.options.definition import option_names
from mace.options.reading import DataReading
from mace.pedigrees.ids import LIKE_A_CODE, positions
from mace.pedigrees.pedigree import Pedigree, unrelated
from mace.phases import Phases
from mace.relationships.base import Identity
from ordering.kernel import Array

_MOSTLY = 0.9


@dataclass(frozen=True)
class Inputs:
    given: AnimalModel
    standardised: Standardised  # its model is the one to solve
    named: list[Named]  # the fixed effects
    levels: list[Pedigree]  # of each random effect. Without a pedigree, all are founders
    genotyped: Genotyped | None
    gamma: Gamma | None  # if it was estimated
    polynomials: list[Polynomial]
    left_out: dict[str, int]  # rows of the data, by reason
    residual_levels: list[str]
    regressors: dict[str, Array]  # the columns that the random effects regress on; NaN if not used
    reading: DataReading
    lines: Array  # of the records, in the data
    extremes: Extremes
    foreign: ForeignProofs | None

    @property
    def pedigree(self) -> Pedigree:
        """The levels of the genetic effect, or none."""
        return self.levels[-1] if self.given.genetic else unrelated(pl.Series(dtype=pl.String))


def reading_for(file: ModelFile, arguments: Mapping[str, Any]) -> DataReading:
    """An argument that is set overrides the model's key."""
    given = {name: arguments[name] for name in option_names(DataReading)}
    return DataReading.of(
        file.reading | {k: v for k, v in given.items() if v is not None and v is not False}
    )


def read_inputs(
    file: ModelFile,
    reading: DataReading,
    phases: Phases,
    read: Reader = read_genotypes,
    *,
    records: Records | None = None,
) -> Inputs:
    """The `records` may have been read already."""
    with phases("reading"):
        records = records or read_records(file, reading)
        design = Design(file, records, reading)
        foreign = read_foreign(file.foreign, file.traits) if file.foreign else None
    relatives = Relatives(file, design, reading, phases, read)
    # The genetic effect is read first, as its animals tell what the other columns hold.
    sections = sorted(file.random_effects, key=lambda each: each is not file.genetic)
    related = {each.title: relatives.related(each) for each in sections if each.relationship.kind}
    with phases("reading"):
        fixed = design.fixed()
        main = next(
            ((each, related[each.title]) for each in sections if each.title in related), None
        )
        for section in file.random:
            if section.title not in related:
                related[section.title] = _independent(section, design, main)
    phases.seconds.setdefault("inbreeding", 0.0)  # every run's record has this key
    classes, residual_class = design.residual_classes()
    t = len(file.traits)
    model = AnimalModel(
        observed=records.observed,
        weight=design.weight(),
        residual=np.broadcast_to(file.residual, (len(classes), t, t)).copy()
        if classes
        else file.residual,
        fixed=[effect for _, effect in fixed],
        random=[_effect(each, related[each.title], design) for each in file.random_effects],
        residual_class=residual_class,
        residual_wanted=file.residual_unknown,
        categories=_categories(file, records),
    )
    levels = [related[each.title].levels for each in file.random_effects]
    warn_of_extreme_groups(model, levels)
    require_usable_covariances(file, model)
    named = [named for named, _ in fixed]
    with phases("building", "the model"):
        standardised, names = standardise(model), [each.name for each in named]
        warn_of_dependent(file.traits, names, model, standardised)
        warn_of_empty_model(file.traits, names, model, records.table)
    regressors = {name: records.numbers[name] for name in curve_columns(file.random_effects)}
    return Inputs(
        given=model,
        standardised=standardised,
        named=named,
        levels=levels,
        genotyped=relatives.genotyped,
        gamma=relatives.gamma,
        polynomials=design.polynomials,
        left_out=records.left_out,
        residual_levels=classes,
        regressors=regressors,
        reading=reading,
        lines=records.table.lines,
        extremes=records.extremes,
        foreign=foreign,
    )


def _categories(file: ModelFile, records: Records) -> Categories | None:
    if file.categorical is None:
        return None
    values = records.observed[:, trait := file.traits.index(file.categorical)]
    return Categories(trait, np.unique(values[~np.isnan(values)]))


def _effect(section: RandomSection, related: Related, design: Design) -> RandomEffect:
    _, relationship, animals = related
    if (animals < 0).all():
        warn(
            f"{design.records.table.name}: no record has a level of {listed(section.columns)}, so "
            "that random effect is left out: check the column and the missing codes"
        )
    return RandomEffect(
        name=section.title,
        level=np.where(animals < 0, -1, relationship.n_groups + animals),
        relationship=relationship,
        covariance=section.covariance,
        regressors=design.regressors(section),
        shared=design.records.shares(section),
        wanted=section.unknown,
    )


def _independent(
    section: RandomSection, design: Design, main: tuple[RandomSection, Related] | None
) -> Related:
    """Its levels are those of the records. `main` is the model's foremost related effect."""
    records = design.records
    cells = [
        design.crossed([_random_levels(design, column, main) for column in records.parts[text]])
        for text in records.texts(section)
    ]
    stacked = pl.concat(cells)
    levels = stacked.drop_nulls().unique(maintain_order=True)
    places = positions(stacked, levels).reshape(len(cells), -1)
    return Related(unrelated(levels), Identity(len(levels)), places)


def _random_levels(
    design: Design, name: str, main: tuple[RandomSection, Related] | None
) -> pl.Series:
    """Null where a record has no such effect. In a column of animals, 0 is an unknown one."""
    table, reading = design.records.table, design.reading
    codes = reading.missing_codes(name)
    cells = table.levels(name, codes)
    pedigree, recorded, its_columns = unrelated(cells.clear()), np.full(len(cells), -1), []
    metafounders = []
    if main:
        section, (pedigree, _, animals) = main
        recorded, its_columns = animals[0], design.records.texts(section)
        if section.relationship.groups == "metafounders":
            metafounders = pedigree.group_names.to_list()
    is_of_animals = table.located(name) in map(table.located, its_columns)
    if not is_of_animals and not _is_of_parents(table, cells, pedigree, recorded, codes):
        return cells
    ids = table.ids(name)
    unknown = names_no_animal(ids, reading) | is_among(ids, codes) | is_among(ids, metafounders)
    absent = pl.Series(positions(ids, pedigree.ids) < 0)
    ids = ids.set(unknown & absent, None)
    if reading.unknown_codes != []:
        doubtful = absent & ids.str.contains(LIKE_A_CODE).fill_null(False)
        problem = "counts as a level. If it stands for an unknown animal, declare it with --unknown"
        table.doubt(doubtful, ids, problem)
    # A matrix may have a level 0.
    return ids.zip_with(pl.Series(positions(cells, pedigree.ids) < 0), cells)


def _is_of_parents(
    table: Table, cells: pl.Series, pedigree: Pedigree, recorded: Array, codes: list[str] | None
) -> bool:
    """By its name, or by what it holds. Numbered pens may look like numbered animals by chance."""
    if any(matches([cells.name], name) for name in ("sire", "dam")):
        return True
    found, zero = positions(cells, pedigree.ids), cells.str.contains(r"^0+$").fill_null(False)
    if not (known := found >= 0).any():
        return False
    if (pedigree.parents[:, recorded[known]] == found[known]).mean(axis=1).max() > _MOSTLY:
        return True
    if known.sum() < _MOSTLY * int(cells.filter(~zero).count()):
        return False
    if not cells.str.contains(r"^\d+$").all():
        return True
    if codes is None and zero.sum() > 2 * np.bincount(found[known]).max():
        name = column_name(cells)
        problem = f"counts as a level. If it is an unknown animal, write missing.{name} = [0]"
        table.doubt(zero, cells, problem)
    return False
