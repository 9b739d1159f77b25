"""The section [foreign] of a model file, and the international proofs that it names."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mace.errors import InputError, listed
from mace.files.effects import ModelSection
from mace.files.output import read_record
from mace.files.sources import Source, as_path, is_path
from mace.files.submission import IDS, RECORD, SENT
from mace.files.tables.table import Table, read_table
from mace.pedigrees.ids import positions
from ordering.kernel import Array

KEYS = ("proofs", "sent")
_OF_MACE = ("run.json", "international.csv", "reliability.csv", "deregressed.csv")
_OWN = ("own_proof", "own_reliability")


@dataclass(frozen=True)
class Foreign:
    proofs: list[Source]  # one table; or, with `sent`, folders of `mace solve`
    sent: Path | None
    where: str

    @property
    def sources(self) -> dict[str, Source | None]:
        return dict(zip(self.roles, self.proofs, strict=True)) | {"foreign sent": self.sent}

    @property
    def roles(self) -> list[str]:
        return ["foreign proofs" + f" {k + 1}" * (k > 0) for k in range(len(self.proofs))]

    @property
    def read_files(self) -> list[Path]:
        if self.sent is None:
            return []
        results = [
            as_path(each) / name for each in self.proofs if is_path(each) for name in _OF_MACE
        ]
        return results + [self.sent / name for name in (RECORD, SENT, IDS)]


class ForeignProofs(NamedTuple):
    """A row for each animal and trait. NaN is what the country did not send."""

    name: str
    animal: pl.Series
    trait: pl.Series  # a column of the breeding values
    proof: Array
    reliability: Array
    own_proof: Array | None  # None if that is not known
    own_reliability: Array | None = None
    own_weight: Array | None = None  # EDC / lambda, in its place


def read_section(section: ModelSection, folder: Path) -> Foreign:
    given = section.get("proofs")
    listed_proofs = given if isinstance(given, list | tuple) else [given]
    proofs = [section.as_source("proofs", each, folder) for each in listed_proofs]
    sent: Any = section.source("sent", folder, None)
    are_folders = [is_path(each) and as_path(each).is_dir() for each in proofs]
    if sent is None and (len(proofs) != 1 or any(are_folders)):
        raise InputError(
            f"{section.where}: proofs must be one table. To take the results of mace solve as they "
            'are, add the folder that mace submit wrote, as in sent = "submission"'
        )
    if sent is not None and not (proofs and all(are_folders) and is_path(sent)):
        raise InputError(
            f"{section.where}: with sent, proofs must name folders of mace solve: check the paths. "
            f"A table says what was sent in its columns {' and '.join(_OWN)}"
        )
    return Foreign(proofs, None if sent is None else as_path(sent), section.where)


def read_foreign(foreign: Foreign, labels: list[str]) -> ForeignProofs:
    """`labels` are the model's traits. If it has only one, a table need not name it."""
    if foreign.sent is not None:
        return _from_results(foreign.proofs, foreign.sent)
    table = read_table(foreign.proofs[0], "foreign proofs", ["animal", "proof", "reliability"])
    animal = table.ids("animal", required=True)
    trait = pl.repeat(labels[0], len(table), eager=True).alias("trait")
    if table.has("trait") or len(labels) > 1:
        trait = table.labels("trait")
    repeated = ~pl.DataFrame([animal, trait]).to_struct().is_first_distinct()
    table.refuse(repeated, animal, "has a second proof for this trait: keep one")
    found = ForeignProofs(
        table.name, animal, trait, table.numbers("proof"), _shares(table, "reliability"), None
    )
    if not any(map(table.has, _OWN)):
        return found
    own, reliability = table.numbers(_OWN[0], optional=True), _shares(table, _OWN[1], optional=True)
    problem = f"has only one of {' and '.join(_OWN)}: give both, or neither if he was not sent"
    table.refuse(np.isnan(own) != np.isnan(reliability), animal, problem)
    return found._replace(own_proof=own, own_reliability=reliability)


def _shares(table: Table, name: str, *, optional: bool = False) -> Array:
    values = table.numbers(name, optional=optional)
    problem = "must lie between 0 and 1: give it as a fraction, like 0.85"
    table.refuse((values < 0) | (values > 1), table.text(name), problem)
    return values


def _from_results(folders: list[Any], submission: Path) -> ForeignProofs:
    record = read_record(submission / RECORD, "mace submit", "traits")
    ids, sent = (read_table(submission / name, "submission", ["animal"]) for name in (IDS, SENT))
    parts: dict[str, pl.DataFrame] = {}
    for folder in map(as_path, folders):
        for label, part in _of_folder(folder, record, sent).items():
            if label in parts:
                raise InputError(f"{folder} has {label} a second time: list one folder for it")
            parts[label] = part.with_columns(trait=pl.lit(label))
    rows = pl.concat(parts.values())
    animal = rows["animal"].replace(ids.text("international_id"), ids.text("animal"))
    proof, reliability, own, weight = (
        rows[name].to_numpy() for name in ("proof", "reliability", "own_proof", "own_weight")
    )
    name = listed(folders)
    return ForeignProofs(name, animal, rows["trait"], proof, reliability, own, None, weight)


def _of_folder(folder: Path, submission: dict[str, Any], sent: Table) -> dict[str, pl.DataFrame]:
    """By the model's trait: the bulls that are proven anywhere."""
    run = read_record(folder / _OF_MACE[0], "mace solve", "sizes")
    if not {*_OF_MACE[1:]} <= {*run["files"]}:
        raise InputError(
            f"{folder} lacks reliabilities, or is not from national proofs: run mace solve on the "
            "submitted files, with --reliability sampled --reliability-without-groups"
        )
    has_random_groups = run["sizes"]["groups"] and run["options"]["groups"] == "random"
    if has_random_groups and not run["options"].get("reliability_without_groups"):
        raise InputError(
            f"the reliabilities in {folder} count the genetic groups, which would pass for "
            "daughters: run mace solve again, with --reliability-without-groups"
        )
    proofs, reliabilities, used = (
        read_table(folder / n, "results", ["animal"]) for n in _OF_MACE[1:]
    )
    bulls, parts = used.text("animal").unique(maintain_order=True), {}
    rows = [positions(bulls, each.text("animal")) for each in (proofs, reliabilities)]
    if (rows[1] < 0).any():
        raise InputError(f"{reliabilities.name} lacks some bulls: run mace solve without --animals")
    for label, scale in _scales(folder, run, submission).items():
        at_home = used.text("animal").filter(used.text("country") == scale)
        own = sent.filter((sent.text("trait") == label).to_numpy())
        place = positions(bulls, own.text("international_id"))
        place[~bulls.is_in(at_home.implode()).to_numpy()] = -1  # the edits have left him out
        h2 = submission["traits"][label]["h2"]
        part = {
            "animal": bulls,
            "proof": proofs.numbers(scale)[rows[0]],
            "reliability": reliabilities.numbers(scale, optional=True)[rows[1]],
            "own_proof": np.append(own.numbers("proof"), np.nan)[place],
            "own_weight": np.append(own.numbers("edc"), 0)[place] * h2 / (4 - h2),
        }
        parts[label] = pl.DataFrame(part).filter(pl.col("reliability").is_not_nan())
    return parts


def _scales(folder: Path, run: dict[str, Any], submission: dict[str, Any]) -> dict[str, str]:
    """For each trait that was sent and that the run has, its column there."""
    country, columns = submission["options"]["country"], run["data"]["countries"]
    codes = {label: each["code"] for label, each in submission["traits"].items()}
    scales = {label: f"{country}:{c}" for label, c in codes.items() if f"{country}:{c}" in columns}
    if not scales and country in columns:
        chosen = (run["options"]["trait"] or run["data"].get("trait") or "").lower()
        scales = {label: country for label, code in codes.items() if code.lower() == chosen}
    if not scales:
        raise InputError(
            f"{folder} has none of the traits that {country} sent, which are "
            f"{listed(codes.values())}: give the results of mace solve for one of them"
        )
    return scales
