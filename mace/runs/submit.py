"""`mace.submit`: Interbull's files 200, 300 and 301, from the results of a national run."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import polars as pl

from mace.errors import InputError, listed, nearest, warn
from mace.files import submission
from mace.files.output import Content, Output, describe, read_record, versions
from mace.files.sources import FilePath, Source, as_path
from mace.files.submission import IDS, RECORD, SENT, as_proofs, record_lines, with_decimals
from mace.files.tables.table import Table, read_table
from mace.inputs.international_ids import international_ids
from mace.options.definition import takes
from mace.options.inference import Texts
from mace.options.submission import SubmissionOptions, require_code
from mace.pedigrees.ids import names_at, positions
from mace.phases import Phases, Progress
from mace.runs.results import short_repr
from ordering.kernel import Array

_FILES = ("file200", "file300", "file301")
_READ = (
    "run.json",
    "daughters.csv",
    "sires_pedigree.csv",
    "breeding_values.csv",
    "reliability.csv",
)
# What the table of bulls may say, with its pattern, and what is sent where it says nothing.
_DETAILS = {
    "international_id": (r".*", None),
    "type_of_proof": (r"\d\d", "00"),
    "status": (r"\d\d", "00"),
    "official": (r"[YPN]", "N"),
    "birth_date": (r"\d{8}", None),
    "name": (r".*", None),
}


@dataclass(frozen=True)
class Submission:
    """The results of `submit`.

    Attributes
    ----------
    run : dict
        The record submit.json. Its `traits` give each one's code, heritability and sire SD.
    sent : polars.DataFrame
        The table of sent.csv: each bull's proof, reliability and EDC, as file 300 has them.
    """

    run: dict[str, Any]
    sent: pl.DataFrame

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.sent):,} proofs")


@takes(SubmissionOptions)
def submit(
    results: FilePath,
    *,
    country: str,
    breed: str,
    out: FilePath,
    bulls: Source | None = None,
    traits: Texts | None = SubmissionOptions.traits,
    lower_is_better: Texts | None = SubmissionOptions.lower_is_better,
    date: str | None = SubmissionOptions.date,
    base_code: str | None = SubmissionOptions.base_code,
    progress: Progress | None = None,
) -> Submission:
    """Write a national run's proofs as the files that Interbull takes.

    Parameters
    ----------
    results : path
        The folder `out` of a run of `blup` with `daughters`.
    country, breed : str
        Interbull's codes of three capitals, such as CAN and HOL.
    out : path
        The folder for file200, file300 and file301.
    bulls : path or frame, optional
        The column animal, and any of international_id, type_of_proof, status, official, birth_date
        and name. It may list the bulls' ancestors too.
    {options}

    Returns
    -------
    Submission
        What was sent, which a model's section [foreign] can later take out of the MACE proofs.

    Raises
    ------
    InputError
        If the results cannot be sent, or an id or a value does not fit its field.

    Examples
    --------
    >>> import mace
    >>> import tempfile
    >>> model = mace.simulate("countries", scale=0.1).models["AAA"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = mace.blup(model, daughters=True, reliability="exact", out=f"{folder}/run")
    ...     codes = {"country": "AAA", "breed": "HOL", "traits": "milk=mil"}
    ...     sent = mace.submit(f"{folder}/run", out=f"{folder}/sent", **codes).sent
    >>> sent.columns
    ['animal', 'international_id', 'trait', 'proof', 'reliability', 'edc']
    """
    chosen, phases, folder = SubmissionOptions.of(locals()), Phases(progress), as_path(results)
    require_code("country", country, r"[A-Z0-9]{3}", "give three capitals, such as CAN")
    require_code("breed", breed, r"[A-Z]{3}", "give three capitals, such as HOL")
    national = _read_run(folder)
    of_traits = _traits(national["daughters"]["traits"], chosen)
    output = Output(out, [*_FILES, SENT, IDS], [bulls, *(folder / name for name in _READ)], RECORD)

    with phases("reading"):
        pedigree, ids = _pedigree(folder / _READ[2], bulls, breed + country)
        proofs = _proofs(folder, national, of_traits).join(
            pedigree, "animal", maintain_order="left"
        )
    evaluation = {"breed": breed, "country": country}
    with phases("formatting"):
        file300, sent = _file300(proofs, evaluation)
        lines = _file200(pedigree, country), file300, _file301(of_traits, evaluation, chosen)
    run = {
        "options": evaluation | asdict(chosen),
        "inputs": describe({"results": results, "bulls": bulls}),
        "versions": versions(),
        "sizes": {
            "animals": len(pedigree),
            "bulls": sent["animal"].n_unique(),
            "proofs": len(sent),
        },
        "traits": of_traits,
        "seconds": phases.seconds,
    }
    files: dict[str, Content] = dict(zip(_FILES, map(submission.as_file, lines), strict=True))
    output.write(files | {SENT: sent, IDS: ids}, run, phases)
    return Submission(run, sent)


def _read_run(folder: Path) -> dict[str, Any]:
    run = read_record(folder / _READ[0], "mace blup", "sizes")
    if "daughters" not in run:
        raise InputError(
            f"{folder} has no daughters to send: run mace blup with --daughters, and without "
            "[foreign]"
        )
    if "genomic" in run:
        warn(
            f"the proofs in {folder} rest on genotypes too, which MACE takes for the word of the "
            "daughters alone: send those of a model without [genomic]"
        )
    return run


def _traits(known: dict[str, Any], chosen: SubmissionOptions) -> dict[str, dict[str, Any]]:
    """By their names in the run, which may themselves have an equals sign."""
    codes: dict[str, str] = {}
    for text in chosen.traits or known:
        label, code = (text, text) if text in known or "=" not in text else text.rsplit("=", 1)
        if label not in known:
            raise InputError(
                f"the run has no daughters for '{label}'{nearest(label, known)}: choose from "
                f"{listed(known, 12)}"
            )
        advice = f'give it a code of up to three letters or digits, as in --traits "{label}=mil"'
        require_code("trait", code, r"[A-Za-z0-9]{1,3}", advice)
        if label in codes or code.lower() in map(str.lower, codes.values()):
            raise InputError(f"--traits has '{label}' or its code '{code}' twice: keep one")
        codes[label] = code
    lower = chosen.lower_is_better or []
    for code in (code for code in lower if code not in codes.values()):
        raise InputError(
            f"--lower-is-better has '{code}': choose from {listed(codes.values(), 12)}"
        )
    return {
        label: {
            "code": code,
            "h2": round(known[label]["h2"], 6),
            "sire_sd": known[label]["genetic_sd"] / 2,
            "merit": "B-" if code in lower else "B+",
        }
        for label, code in codes.items()
    }


def _pedigree(path: Path, bulls: Source | None, origin: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """With the bulls' details. And every id that is known to differ abroad."""
    table = read_table(path, "pedigree", ["animal"])
    rows = pl.DataFrame([table.text(n) for n in ("animal", "sire", "dam", "sex", "birth_year")])
    details = _details(bulls)
    # A row with an international id still serves, when the proofs come back.
    if len(
        stray := details.filter(pl.col("international_id").is_null()).join(rows, "animal", "anti")
    ):
        warn(
            f"the table of bulls has {listed(stray['animal'])}, but no such sire or ancestor is "
            "sent: check how the ids are written"
        )
    rows = rows.join(details, "animal", "left", maintain_order="left")
    given = rows["animal"], rows["sex"], rows["international_id"]
    rows = rows.with_columns(
        *(pl.col(name).fill_null(usual) for name, (_, usual) in _DETAILS.items() if usual),
        international_id=international_ids(*given, origin, table.name),
    )
    ids = pl.concat(each.select("animal", "international_id") for each in (rows, details))
    return rows, ids.drop_nulls().unique("international_id", keep="first", maintain_order=True)


def _details(source: Source | None) -> pl.DataFrame:
    details = pl.DataFrame(schema=dict.fromkeys(["animal", *_DETAILS], pl.String))
    if source is None:
        return details
    table = read_table(source, "bulls", ["animal"], expected=list(_DETAILS))
    columns = [animal := table.ids("animal", required=True)]
    table.refuse(~animal.is_first_distinct(), animal, "has a second row: keep one")
    if not any(map(table.has, _DETAILS)):
        raise InputError(f"{table.name} has none of the columns {listed(_DETAILS, 6)}: rename one")
    for name in filter(table.has, _DETAILS):
        cells = table.levels(name, None).alias(name)
        if name == "birth_date":
            cells = cells.str.replace(r"^(\d{4})-(\d\d)-(\d\d)$", "${1}${2}${3}")
        elif name in ("type_of_proof", "status"):  # a spreadsheet drops a leading zero
            cells = cells.str.zfill(2)
        wrong = ~cells.str.contains(f"^{_DETAILS[name][0]}$").fill_null(True)
        problem = "does not fit its field: give a day like 2020-06-30, two digits, or Y, P or N"
        table.refuse(wrong, cells, problem)
        columns.append(cells)
    return pl.concat([details, pl.DataFrame(columns)], how="diagonal")


def _proofs(folder: Path, run: dict[str, Any], traits: dict[str, Any]) -> pl.DataFrame:
    daughters, values = (read_table(folder / _READ[k], "results", ["animal"]) for k in (1, 3))
    reliabilities = None
    if _READ[4] in run["files"]:
        reliabilities = read_table(folder / _READ[4], "results", ["animal"])
    else:
        warn(
            f"{folder} has no reliabilities, so those of the daughters alone are sent. For the "
            "whole ones, run mace blup with --reliability sampled --reliability-without-groups"
        )
    parts = []
    for label, trait in traits.items():
        own = daughters.filter((daughters.text("trait") == label).to_numpy())
        edc = own.numbers("edc")
        reliability = edc / (edc + (4 - trait["h2"]) / trait["h2"])
        columns = {name: own.text(name) for name in ("animal", "daughters", "herds")}
        part = pl.DataFrame(columns).with_columns(
            trait=pl.lit(label),
            code=pl.lit(trait["code"]),
            edc=edc.round().astype(int),
            proof=as_proofs(_of_bulls(values, own, label)),
            reliability=_of_bulls(reliabilities, own, label) if reliabilities else reliability,
        )
        parts.append(part.filter(pl.col("edc") > 0))  # MACE would leave out the others
    if not len(proofs := pl.concat(parts)):
        raise InputError(
            f"no sire in {daughters.name} has an EDC of 1, so there is nothing to send"
        )
    return proofs


def _of_bulls(table: Table, bulls: Table, label: str) -> Array:
    rows = positions(bulls.text("animal"), table.text("animal"))
    bulls.refuse(rows < 0, bulls.text("animal"), f"is not in {table.name}: run mace blup again")
    return table.gather(rows).numbers(label)


def _file200(pedigree: pl.DataFrame, country: str) -> pl.Series:
    """Where only the year of birth is known, the month and the day are 00."""
    ids = pedigree["international_id"]
    fields: dict[str, Any] = {
        name: names_at(ids, positions(pedigree[name], pedigree["animal"])).fill_null(
            submission.UNKNOWN_PARENT
        )
        for name in ("sire", "dam")
    }
    born = pedigree["birth_date"].fill_null(pedigree["birth_year"].str.pad_end(8, "0"))
    fields |= {"animal": ids, "birth_year": born, "national_id": ids, "sender": country}
    return record_lines("200", fields | pedigree["status", "name"].to_dict(), pedigree["animal"])


def _file300(proofs: pl.DataFrame, evaluation: dict[str, str]) -> tuple[pl.Series, pl.DataFrame]:
    """Its lines, and the same as a table."""
    percent = 100 * proofs["reliability"].to_numpy()
    fields: dict[str, Any] = proofs.to_dict() | evaluation
    fields |= {"animal": proofs["international_id"], "trait": proofs["code"]}
    fields["reliability"] = with_decimals(percent.clip(max=99.9999), 4)
    sent = proofs.select(
        "animal",
        "international_id",
        "trait",
        pl.col("proof").cast(pl.Float64),
        "reliability",
        "edc",
    )
    return record_lines("300", fields, proofs["animal"]), sent


def _file301(
    traits: dict[str, Any], evaluation: dict[str, str], chosen: SubmissionOptions
) -> pl.Series:
    rows = pl.DataFrame(list(traits.values()))
    fields: dict[str, Any] = {"trait": rows["code"], "merit": rows["merit"], "published": "Y"}
    fields |= {"h2": with_decimals(rows["h2"].to_numpy(), 6), "base": chosen.base_code or ""}
    fields["date"] = str(chosen.date).replace("-", "")
    return record_lines("301", fields | evaluation, pl.Series(list(traits)))
