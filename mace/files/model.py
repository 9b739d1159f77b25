"""The model file of `mace blup`, in TOML."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mace.errors import InputError, listed, nearest
from mace.files.table import Source
from mace.files.text import read_text
from ordering.kernel import Array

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
    ),
    "[fixed]": ("classes", "covariates"),
    "[genetic]": ("columns", "covariance", "groups"),
    "[[random]]": ("column", "covariance"),
}
_REQUIRED = object()
_KINDS = {str: "a name in quotes", bool: "true or false", list: "a list in [ ]", dict: "a section"}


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


class _Section:
    def __init__(self, entries: Any, file: str, title: str = "") -> None:
        self.where, self._entries = f"{file}, {title}" if title else file, entries
        if not isinstance(entries, dict):
            raise InputError(f"{self.where} must be a section with {listed(_KEYS[title])}")
        for key in entries:
            if key not in _KEYS[title]:
                advice = f"the keys here are {listed(_KEYS[title], 12)}"
                if title and key in _KEYS[""]:
                    advice = "move it above the first section"
                raise InputError(
                    f"{self.where}: unknown key '{key}'{nearest(key, _KEYS[title])}: {advice}"
                )

    def get(self, key: str, kind: type = object, default: Any = _REQUIRED) -> Any:
        if key not in self._entries:
            if default is _REQUIRED:
                raise InputError(f"{self.where}: the key '{key}' is missing")
            return default
        if not isinstance(value := self._entries[key], kind):
            raise InputError(f"{self.where}: {key} must be {_KINDS[kind]}, not {value!r}")
        return value

    def names(self, key: str, *, required: bool = False) -> list[str]:
        names = self.get(key, list, _REQUIRED if required else [])
        if not all(isinstance(name, str) for name in names) or (required and not names):
            raise InputError(f'{self.where}: {key} must list names of columns, like ["a", "b"]')
        if len(set(names)) < len(names):
            raise InputError(f"{self.where}: {key} names a column twice; keep one")
        return names

    def covariance(self, key: str, labels: list[str]) -> Array:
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
        for i, j in np.argwhere(abs(matrix - matrix.T) > 1e-6 * np.outer(sd, sd))[:1]:
            raise InputError(
                f"{self.where}: {key} has {matrix[i, j]} and {matrix[j, i]} for {labels[i]} with "
                f"{labels[j]}; make them equal"
            )
        if not sd.all() or np.linalg.eigvalsh(matrix / np.outer(sd, sd))[0] < 1e-8:
            raise InputError(
                f"{self.where}: {key} is not positive definite; check that its variances are "
                "positive and its correlations possible"
            )
        return (matrix + matrix.T) / 2


def read_model(source: Any) -> ModelFile:
    """From a path, or from a dictionary of the same keys, which may hold data frames."""
    if isinstance(source, Mapping):
        name, folder, entries = "the model", Path(), dict(source)
    else:
        name, folder = str(source), Path(source).parent
        try:
            entries = tomllib.loads(read_text(Path(source)))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{name} is not valid TOML: {error}") from None
    top = _Section(entries, name)
    fixed = _Section(top.get("fixed", default={}), name, "[fixed]")
    genetic = _Section(top.get("genetic"), name, "[genetic]")
    if isinstance(top.get("random", default=[]), dict):
        raise InputError(f"{name}: write [[random]], with two brackets, for each random effect")
    random = [_Section(each, name, "[[random]]") for each in top.get("random", list, [])]

    def located(key: str) -> Source:
        given = top.get(key, object if isinstance(source, Mapping) else str)
        return folder / given if isinstance(given, str) else given

    traits, columns = top.names("traits", required=True), genetic.names("columns", required=True)
    if "animal" in traits:
        raise InputError(f"{name}: 'animal' names the ids in the results; rename that trait")
    if (groups := genetic.get("groups", str, "fixed")) not in ("fixed", "random"):
        raise InputError(f'{genetic.where}: groups must be "fixed" or "random", not "{groups}"')
    return ModelFile(
        pedigree=located("pedigree"),
        data=located("data"),
        traits=traits,
        residual=top.covariance("residual", traits),
        weight=top.get("weight", str, None),
        inbreeding=top.get("inbreeding", bool, True),
        classes=fixed.names("classes"),
        covariates=fixed.names("covariates"),
        genetic_columns=columns,
        genetic_covariance=genetic.covariance("covariance", genetic_labels(traits, columns)),
        fixed_groups=groups == "fixed",
        random=[
            (each.get("column", str), each.covariance("covariance", traits)) for each in random
        ],
    )


def genetic_labels(traits: list[str], columns: list[str]) -> list[str]:
    return traits + [f"{trait}:{column}" for column in columns[1:] for trait in traits]
