"""A model file again, with the matrices that REML has found."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mace.errors import InputError
from mace.files.effects import RandomSection
from mace.files.formulas import Polynomial, is_polynomial, regressors
from mace.files.genotypes.reading import genotypes_text
from mace.files.matrices import triplets
from mace.files.model import ModelFile, source_role
from mace.files.model_writing import model_text
from mace.files.output import Content
from mace.files.related import read_related
from mace.files.sources import as_path, is_path
from mace.files.tables.cells import matches
from mace.files.tables.containers import frame_cells, list_cells, unnamed_index
from mace.files.tables.row_names import ROW_NAMES
from mace.options.reading import DataReading
from ordering.kernel import Array

_GENOMIC = ("cross_reference", "frequencies")


def fitted_model(
    file: ModelFile,
    reading: DataReading,
    matrices: list[Array],
    residual_levels: list[str],
    polynomials: list[Polynomial],
) -> dict[str, Any]:
    """Its keys, which need no flags and no working folder. The residual's `matrices` come first."""
    model = {key: value for key, value in file.entries.items() if key not in asdict(reading)}
    model |= {k: v for k, v in asdict(reading).items() if v is not None and v is not False}
    model["residual"] = dict(zip(residual_levels, matrices, strict=False)) or matrices[0]
    given = [*model.get("random", []), *([model["genetic"]] if file.genetic else [])]
    own = zip(given, file.random_effects, matrices[len(residual_levels) or 1 :], strict=True)
    sections = [_section(*each, polynomials) for each in own]
    if file.genetic:
        model["genetic"] = sections.pop()
    model["random"] = sections
    paths = {role: as_path(s).absolute() for role, s in file.sources.items() if is_path(s)}
    return _with_sources(file, model, paths)


def _section(
    given: dict[str, Any], effect: RandomSection, matrix: Array, polynomials: list[Polynomial]
) -> dict[str, Any]:
    """Covariances hold only for the range that they were estimated on, so that is written out."""
    spans = effect.spans(polynomials)

    def with_range(text: str | int) -> str | int:
        if isinstance(text, int) or not is_polynomial(text):
            return text
        last = regressors(text, effect.name)[-1]
        low, high = (repr(end).removesuffix(".0") for end in spans[last])
        return f"legendre({last.column}, {last.order}, {low}, {high})"

    curves = {"regressors": [*map(with_range, given["regressors"])]} if spans else {}
    return given | curves | {"covariance": matrix[np.ix_(effect.places, effect.places)]}


def frame_files(file: ModelFile) -> dict[str, str]:
    """For each input that is a data frame, the file that will stand for it beside the model."""
    names, matrices = dict[str, str](), _matrices(file)
    for role, source in file.sources.items():
        if source is None or is_path(source) or _is_replaced(file, role):
            continue
        is_table = not _is_genotypes(file, role)
        is_numbered = hasattr(source, "columns") and all(
            str(name).isdecimal() for name in source.columns
        )
        if is_table and is_numbered and role not in matrices:
            raise InputError(
                f"the {role} frame has only numbers for its columns' names, which in a file beside "
                "model.toml would pass for a row: name its columns, or leave out `out`"
            )
        stem = re.sub(r"[^a-z0-9]+", "-", role.lower())
        while any(name.startswith(f"model-{stem}.") for name in names.values()):
            stem += "-2"
        names[role] = f"model-{stem}.{'csv' if is_table else 'tsv'}"
    return names


def _is_genotypes(file: ModelFile, role: str) -> bool:
    return file.genomic is not None and role in file.genomic.roles


def _matrices(file: ModelFile) -> dict[str, tuple[Any, Any]]:
    """By its role, each source that is a matrix, with its ids."""
    return {
        source_role(section, key): (source, None if key == "gamma" else section.relationship.ids)
        for section in file.random_effects
        for key, source in section.relationship.sources.items()
        if key in ("matrix", "inverse", "gamma")
    }


def _is_replaced(file: ModelFile, role: str) -> bool:
    """A matrix in memory is written as triplets, which need no list of ids."""
    return any(
        role == source_role(section, "ids") and not is_path(section.relationship.source)
        for section in file.random_effects
    )


def model_files(
    file: ModelFile, model: dict[str, Any], path: Path, comments: Sequence[str]
) -> dict[str, Content]:
    """The model's own file, and those of its data frames."""
    frames = frame_files(file)
    paths = {role: Path(path.parent.resolve(), name) for role, name in frames.items()}
    text = model_text(_set(_with_sources(file, model, paths)), path.parent, comments)
    files: dict[str, Content] = {path.name: lambda to: to.write_text(text, encoding="utf-8")}
    return files | {name: partial(_write, file, role) for role, name in frames.items()}


def _write(file: ModelFile, role: str, path: Path) -> None:
    """The cells as they were read."""
    frame: Any = file.sources[role]
    if matrix := _matrices(file).get(role):
        _, ids, values = read_related(*matrix, role)
        triplets(values, ids).write_csv(path, quote_style="non_numeric")
        return
    if not hasattr(frame, "columns"):
        frame = pl.DataFrame({"id": list_cells(frame)})
    if _is_genotypes(file, role):
        path.write_text(genotypes_text(frame), encoding="utf-8")
        return
    header, columns = frame_cells(frame, f"the {role} frame")
    if not matches(header, "animal") and (index := unnamed_index(frame)) is not None:
        header, columns = [*header, ROW_NAMES], [*columns, index]
    # The header goes as a row, since it may repeat a name.
    cells = [
        pl.concat([pl.Series([name]), each]) for name, each in zip(header, columns, strict=True)
    ]
    table = pl.DataFrame({str(k): each for k, each in enumerate(cells)})
    # A cell cannot span lines, and a line that begins with a bare # is a comment.
    table = table.select(pl.all().str.replace_all(r"[\r\n]", " ").replace("", None))
    quoted = cells[0].str.starts_with("#").any()
    table.write_csv(path, include_header=False, quote_style="always" if quoted else "necessary")


def _with_sources(
    file: ModelFile, model: dict[str, Any], paths: Mapping[str, Path]
) -> dict[str, Any]:
    model = model | {role: paths[role] for role in ("pedigree", "data") if role in paths}
    if file.genomic:
        genomic = model["genomic"] | {r: paths[r] for r in _GENOMIC if r in paths}
        if roles := file.genomic.roles:
            given = genomic["genotypes"]
            are_listed = isinstance(given, list | tuple)
            files = [*map(paths.get, roles, given if are_listed else [given])]
            genomic["genotypes"] = files if are_listed else files[0]
        model["genomic"] = genomic
    if file.foreign:
        given = model["foreign"]["proofs"]
        proofs = [
            *map(
                paths.get, file.foreign.roles, given if isinstance(given, list | tuple) else [given]
            )
        ]
        sent = {"sent": paths["foreign sent"]} if "foreign sent" in paths else {}
        model["foreign"] = model["foreign"] | {"proofs": proofs if proofs[1:] else proofs[0]} | sent
    given = [*model["random"], *([model["genetic"]] if file.genetic else [])]
    sections = [_with_own(*each, paths) for each in zip(given, file.random_effects, strict=True)]
    if file.genetic:
        model["genetic"] = sections.pop()
    return model | {"random": sections}


def _with_own(
    given: dict[str, Any], section: RandomSection, paths: Mapping[str, Path]
) -> dict[str, Any]:
    """A section with the paths of its relationship's sources."""
    stated = section.relationship
    roles = {key: source_role(section, key) for key in stated.sources}
    own = {key: paths[role] for key, role in roles.items() if role in paths}
    gamma = own.pop("gamma", None)
    if gamma and "gamma" in given:
        given = given | {"gamma": gamma}
    if stated.source is None:
        return given
    table = given["relationship"] | own
    if str(stated.kind) in own and not is_path(stated.source):
        table.pop("ids", None)
    return given | {"relationship": table}


def _set(keys: dict[str, Any]) -> dict[str, Any]:
    """TOML has no None, and an empty list of random effects would only puzzle."""
    return {
        key: _set(value) if isinstance(value, dict) else value
        for key, value in keys.items()
        if value is not None and (key != "random" or len(value))
    }
