"""The model file of `mace blup`, in TOML."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mace.errors import InputError, listed, nearest
from mace.files.genotypes import CODINGS
from mace.files.sources import Source
from mace.files.table import LARGEST
from mace.files.toml import REQUIRED, Section, read_toml
from mace.options.definition import option_names
from mace.options.reading import DataReading
from ordering.kernel import Array

FORMS = ("h-inverse", "unsymmetric", "marker-effects")
_KEYS = {
    "": (
        "pedigree",
        "data",
        "traits",
        "residual",
        "weight",
        "inbreeding",
        "fixed",
        "genetic",
        "random",
        "genomic",
        *option_names(DataReading),
    ),
    "[genomic]": (
        "genotypes",
        "cross_reference",
        "blend",
        "tune",
        "form",
        "j_covariate",
        "animals",
        "delta",
        "coding",
        "further_columns",
    ),
    "[fixed]": ("classes", "covariates"),
    "[genetic]": ("columns", "covariance", "groups"),
    "[[random]]": ("column", "covariance"),
}


@dataclass(frozen=True)
class Genomic:
    """Either genotypes, or Misztal's changes `delta` to the relationships among `animals`."""

    genotypes: Source | None
    cross_reference: Source | None
    blend: float
    tune: bool
    form: str
    j_covariate: bool
    animals: Any
    delta: Any
    coding: str | None
    further_columns: list[str] | None


@dataclass(frozen=True)
class ModelFile:
    pedigree: Source
    data: Source
    traits: list[str]
    residual: Array
    weight: str | None
    inbreeding: bool
    classes: list[str]
    covariates: list[str]
    genetic_columns: list[str]
    genetic_covariance: Array  # by column, then by trait
    fixed_groups: bool
    random: list[tuple[str, Array]]  # a column and its covariance
    genomic: Genomic | None
    reading: dict[str, Any]  # the fields of `DataReading` that the file sets

    @property
    def genetic_labels(self) -> list[str]:
        return _genetic_labels(self.traits, self.genetic_columns)

    @property
    def sources(self) -> dict[str, Source | None]:
        sources: dict[str, Source | None] = {"pedigree": self.pedigree, "data": self.data}
        if self.genomic:
            sources["genotypes"] = self.genomic.genotypes
            sources["cross_reference"] = self.genomic.cross_reference
        return sources


class _Section(Section):
    def __init__(self, entries: Any, file: str, title: str = "") -> None:
        super().__init__(entries, file, title, _KEYS[title], outer=_KEYS[""])

    def column(self, key: str, default: Any = REQUIRED) -> Any:
        """A name, or a number from 1."""
        given = self.get(key, default=default)
        return str(given) if type(given) is int else self.get(key, str, default)

    def names(self, key: str, *, required: bool = False) -> list[str]:
        given = self.get(key, list, REQUIRED if required else [])
        names = [str(name) if type(name) is int else name for name in given]
        if not all(isinstance(name, str) for name in names) or (required and not names):
            raise InputError(f'{self.where}: {key} must list names of columns, like ["a", "b"]')
        if len(set(names)) < len(names):
            raise InputError(f"{self.where}: {key} names a column twice; keep one")
        return names

    def covariance(self, key: str, labels: list[str], needed: int) -> Array:
        """After the first `needed`, a row and column of zeros leaves an effect out of a trait."""
        given, n = self.get(key), len(labels)
        try:
            matrix = np.atleast_2d(np.array(given, dtype=float))
        except (TypeError, ValueError):
            matrix = np.empty(0)
        if matrix.shape != (n, n) or not np.isfinite(matrix).all():
            raise InputError(
                f"{self.where}: {key} must be {n} rows of {n} numbers, like [[1.0]], for "
                f"{listed(labels, 12)}"
            )
        sd = np.sqrt(abs(np.diag(matrix)))
        if abs(matrix).max() > LARGEST**2 or (sd[sd > 0] < 1 / LARGEST).any():
            raise InputError(
                f"{self.where}: {key} is too large or small to compute with; correct it"
            )
        for i, j in np.argwhere(abs(matrix - matrix.T) > 1e-6 * np.outer(sd, sd))[:1]:
            raise InputError(
                f"{self.where}: {key} has {matrix[i, j]} and {matrix[j, i]} for {labels[i]} with "
                f"{labels[j]}; make them equal"
            )
        used = matrix.any(axis=0) | (np.arange(n) < needed) | (not matrix.any())
        among, sd = matrix[np.ix_(used, used)], sd[used]
        if not sd.all() or np.linalg.eigvalsh(among / np.outer(sd, sd))[0] < 1e-8:
            raise InputError(
                f"{self.where}: {key} is not positive definite; check that its variances are "
                "positive and its correlations possible"
            )
        return (matrix + matrix.T) / 2


def read_model(source: Any) -> ModelFile:
    """From a path, or from a dictionary of the same keys, which may hold data frames."""
    name, folder, entries = read_toml(source, "the model")
    top = _Section(entries, name)
    fixed = _Section(top.get("fixed", default={}), name, "[fixed]")
    genetic = _Section(top.get("genetic"), name, "[genetic]")
    if isinstance(top.get("random", default=[]), dict):
        raise InputError(f"{name}: write [[random]], with two brackets, for each random effect")
    random = [_Section(each, name, "[[random]]") for each in top.get("random", list, [])]

    genomic = None
    if "genomic" in entries:
        genomic = _genomic(_Section(entries["genomic"], name, "[genomic]"), folder)

    traits, columns = top.names("traits", required=True), genetic.names("columns", required=True)
    for taken in {"animal", *(("snp", "frequency") if genomic else ())} & set(traits):
        raise InputError(f"{name}: '{taken}' names a column of the results; rename that trait")
    if (groups := genetic.get("groups", str, "fixed")) not in ("fixed", "random"):
        raise InputError(f'{genetic.where}: groups must be "fixed" or "random", not "{groups}"')
    return ModelFile(
        pedigree=top.source("pedigree", folder),
        data=top.source("data", folder),
        traits=traits,
        residual=top.covariance("residual", traits, len(traits)),
        weight=top.column("weight", None),
        inbreeding=top.get("inbreeding", bool, True),
        classes=fixed.names("classes"),
        covariates=fixed.names("covariates"),
        genetic_columns=columns,
        genetic_covariance=genetic.covariance(
            "covariance", _genetic_labels(traits, columns), len(traits)
        ),
        fixed_groups=groups == "fixed",
        random=[
            (each.column("column"), each.covariance("covariance", traits, 0)) for each in random
        ],
        genomic=genomic,
        reading=top.options(DataReading),
    )


def _genomic(section: _Section, folder: Path) -> Genomic:
    delta = section.get("delta", default=None)
    simple = delta is not None
    genomic = Genomic(
        genotypes=section.source("genotypes", folder, None if simple else REQUIRED),
        cross_reference=section.source("cross_reference", folder, None),
        blend=section.get("blend", float, 0.05),
        tune=section.get("tune", bool, False),
        form=section.get("form", str, "unsymmetric" if simple else "h-inverse"),
        j_covariate=section.get("j_covariate", bool, False),
        animals=section.get("animals", default=REQUIRED if simple else None),
        delta=delta,
        coding=section.get("coding", str, None),
        further_columns=section.names("further_columns")
        if "further_columns" in section.entries
        else None,
    )
    if genomic.coding not in (None, *CODINGS):
        raise InputError(f'{section.where}: coding must be "{CODINGS[0]}" or "{CODINGS[1]}"')
    if genomic.form not in FORMS:
        raise InputError(
            f"{section.where}: unknown form '{genomic.form}'{nearest(genomic.form, FORMS)}: "
            f"choose from {listed(FORMS)}"
        )
    if not 0 <= genomic.blend < 1:
        raise InputError(
            f"{section.where}: blend is the share of A22, from 0 to under 1, not {genomic.blend}"
        )
    others = genomic.genotypes is not None or genomic.tune or genomic.j_covariate
    if (simple and (others or genomic.form != "unsymmetric")) or (
        not simple and genomic.animals is not None
    ):
        raise InputError(
            f'{section.where}: animals and delta go together, and only with form = "unsymmetric"'
        )
    return genomic


def _genetic_labels(traits: list[str], columns: list[str]) -> list[str]:
    return traits + [f"{trait}:{column}" for column in columns[1:] for trait in traits]
