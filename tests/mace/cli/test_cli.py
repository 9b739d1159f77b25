import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.io import mmread
from typer.testing import CliRunner

from factor import memory
from mace.cli import app
from mace.phases import Phases

ALWAYS = {"international.csv", "effects.csv", "common_bulls.csv", "conversions.csv", "run.json"}
SOLVE = "solve --pedigree pedigree.csv --proofs proofs.csv --parameters parameters.csv --out out"


def edit(name, old, new):
    path = Path(f"{name}.csv")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_solve_writes_every_animal_and_a_record_of_the_run(example, run):
    result = run(SOLVE)
    assert result.exit_code == 0
    assert "8 animals, 8 records, 2 countries" in result.stdout
    assert "factoring" in result.stderr
    proofs = pl.read_csv("out/international.csv", infer_schema=False)
    assert proofs.columns == ["animal", "NLD", "CAN"]
    assert proofs["animal"].equals(pl.read_csv("pedigree.csv")["animal"])
    assert proofs["CAN"].str.len_chars().min() > 11
    record = json.loads(Path("out/run.json").read_text())
    assert record["format_version"] == 1 and record["residual"] < 1e-12
    assert {"reading", "ordering", "factoring", "writing"} <= set(record["seconds"])
    assert set(contents("out")) == ALWAYS


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "pedigree",
            "Alder,,,",
            "Alder,Elm,,",
            "line 2: animal Alder is its own ancestor, in the loop "
            "Alder -> Elm -> Cedar -> Clover -> Alder",
        ),
        ("pedigree", "Fir,Cedar", "Fir,Fir", "line 8: animal Fir is its own ancestor"),
        ("pedigree", "Fir,", "Elm,", "lines 7 and 8: animal Elm has two different sets of parents"),
        ("pedigree", "Fir,", ",", "line 8: the row has no animal's id"),
        (
            "pedigree",
            "Fir,Cedar",
            "Fir,2.76E+14",
            "sire '2.76E+14' of animal Fir has lost its digits",
        ),
        ("pedigree", "Elm,Cedar,Daisy,,", "Elm,Cedar", "line 7 has 2 cells, and the header 5"),
        ("pedigree", "sire,dam,", "sire,cow,", "needs a column dam, or mgs"),
        (
            "proofs",
            "Elm,NLD",
            "Elm,NDL",
            "line 7: country 'NDL' of animal Elm is unknown (did you mean 'NLD'?)",
        ),
        (
            "proofs",
            "Fir,CAN",
            "Birch,CAN",
            "lines 4 and 8: animal Birch has a repeated record in CAN",
        ),
        ("proofs", "CAN,45", "CAN,-4", "line 8: edc '-4' of animal Fir must be positive"),
        ("proofs", "3.9", "inf", "line 8: drp 'inf' of animal Fir is not a number"),
        ("proofs", "3.9", "1e308", "line 8: drp '1e308' of animal Fir is too large"),
        ("proofs", "Fir,CAN", "unknown,CAN", "line 8: animal 'unknown' stands for an unknown"),
        ("parameters", "17.5", "1e200", "line 3: sire_sd '1e200' is too large"),
        ("parameters", "17.5", "1e-200", "line 3: sire_sd '1e-200' is too small"),
        ("proofs", "3.9", "3,9", "line 8 has 5 cells"),
        ("proofs", ",drp", ",dpr", "no column 'drp' (did you mean 'dpr'?)"),
        (
            "parameters",
            "1,0.91\nCAN,17.5,0.37,0.91",
            "1,1\nCAN,17.5,0.37,1",
            "not positive definite",
        ),
        (
            "parameters",
            "1,0.91",
            "1,0.19",
            "NLD with CAN is 0.19 here and 0.91 across the diagonal",
        ),
        ("parameters", "0.5,1,", "0.5,0.9,", "NLD with NLD is 0.9: it must be 1"),
        ("parameters", "0.37", "37", "line 3: h2 '37' is above 1"),
        ("parameters", "17.5", "0", "sire_sd '0' must be positive"),
        ("parameters", "h2", "rel", "needs one of the columns h2 and residual_variance"),
    ],
)
def test_bad_input_ends_with_status_2_and_names_the_fault(example, run, file, old, new, message):
    edit(file, old, new)
    result = run(SOLVE)
    assert result.exit_code == 2
    assert f"error: {file}.csv" in result.stderr and message in result.stderr
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--reduce kley", "unknown reduction 'kley'"),
        ("--ordering metiss", "did you mean 'metis'"),
        ("--group-ridge -1", "must be positive"),
        ("--groups fixed --group-ridge 1", "fixed groups take no ridge"),
        ("--min-herds 5", "needs --edits interbull"),
        ("--groups-after 0", "the number of the last animal"),
        ("--animals pedigree.csv", "add --reliability"),
        ("--proofs none.csv", "cannot read none.csv"),
        ("--proofs .", "cannot read ."),
        ("--out pedigree.csv/results", "is a file"),
    ],
)
def test_bad_flags_end_with_status_2(example, run, flags, message):
    result = run(f"{SOLVE} {flags}")
    assert result.exit_code == 2 and message in result.stderr


def test_proven_bulls_outside_the_pedigree_become_founders(example, run):
    edit("proofs", "Elm,NLD", "Oak,CAN,20,1\nOak,NLD,20,1\nYew,NLD")
    result = run(SOLVE)
    assert result.exit_code == 0
    assert "warning: 2 of the 7 bulls in proofs.csv are missing" in result.stderr
    assert pl.read_csv("out/international.csv")["animal"].to_list()[-2:] == ["Oak", "Yew"]


def test_an_input_is_never_overwritten(example, run):
    Path("proofs.csv").rename("international.csv")
    before = contents(".")
    result = run(f"{SOLVE} --proofs international.csv --out .")
    assert result.exit_code == 2 and "is an input of this run" in result.stderr
    assert contents(".") == before


def test_a_failed_write_leaves_the_earlier_results_whole(example, run, monkeypatch):
    run(SOLVE)
    before, write = contents("out"), pl.DataFrame.write_csv

    def fill_the_disk(table, path):
        write(table, path)
        if path.name == "effects.csv":
            raise OSError("No space left on device")

    monkeypatch.setattr(pl.DataFrame, "write_csv", fill_the_disk)
    result = run(f"{SOLVE} --groups fixed")
    assert result.exit_code == 1 and "No space left" in result.stderr
    assert contents("out") == before and len(list(Path("out").iterdir())) == len(before)


def test_a_rerun_removes_stale_results_and_keeps_the_users_files(example, run):
    run(f"{SOLVE} --reliability exact")
    Path("out/notes.txt").write_text("mine")
    run(SOLVE)
    assert set(contents("out")) == ALWAYS | {"notes.txt"}


def test_too_little_memory_is_a_message(example, run, monkeypatch):
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: 0)
    result = run(SOLVE)
    assert result.exit_code == 1 and "GB of memory" in result.stderr


def test_saved_equations_carry_their_labels(example, run):
    run(f"{SOLVE} --reduce none --save-equations")
    x = np.linalg.solve(
        mmread("out/equations.mtx", spmatrix=False).toarray(), mmread("out/rhs.mtx", spmatrix=False)
    )
    labels = pl.read_csv("out/equations.csv").with_columns(x=x.ravel()).filter(country="CAN")
    proof = labels.filter(id="Elm")["x"].item() + labels.filter(effect="mean")["x"].item()
    assert pl.read_csv("out/international.csv").filter(animal="Elm")["CAN"].item() == pytest.approx(
        proof
    )

    result = run("order out/equations.mtx --out compared")
    assert result.exit_code == 0 and "metis-tuned" in result.stdout
    table = pl.read_csv("compared/orderings.csv").sort("flops")
    assert len(table) == 7 and table["ordering"][-1] == "natural"
    assert Path("compared/orderings.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "text",
    [
        "animal,sire\n",
        "%%MatrixMarket matrix coordinate real general\n2 3 1\n1 1 1\n",
        "%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1\n",
        "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 5 1\n",
        "",
    ],
)
def test_order_refuses_what_is_no_square_matrix(example, run, text):
    Path("m.mtx").write_text(text)
    result = run("order m.mtx")
    assert result.exit_code == 2 and "error: m.mtx" in result.stderr


def test_demo_shows_the_top_bulls(example, run):
    result = run("demo --scale 0.02")
    proofs = pl.read_csv("mace-demo/results/international.csv")
    proven = proofs.join(pl.read_csv("mace-demo/data/proofs.csv"), on="animal", how="semi")
    assert proven.sort("C1")["animal"][-1] in result.stdout
    assert "simulated" in result.stdout and "mace-demo/results" in result.stdout


@pytest.mark.parametrize("command", ["solve", "correlations", "blup", "reml"])
def test_help_has_the_files_first_then_the_model_and_the_tuning_last(command):
    text = re.sub(r"\x1b\[[\d;]*m", "", CliRunner().invoke(app, [command, "--help"]).output)
    sections = dict(re.findall(r"╭─ (.*?) ─+╮(.*?)╰", text, re.S))
    sections.pop("Arguments", None)
    files, model, *_, tuning = sections
    assert (files, model, tuning.split()[0]) == ("Options", "The model", "Tuning")
    assert "--max-rounds" in sections[tuning]
    without_topic = set(re.findall(r"^│[ *]{1,4}(--[\w-]+)", sections[files], re.M))
    assert without_topic <= {
        "--pedigree",
        "--proofs",
        "--parameters",
        "--trait-info",
        "--out",
        "--help",
    }


def test_progress_begins_at_a_zero_without_a_sign():
    shown = []
    with (phases := Phases(shown.append))("iterating"):
        phases.advance(np.log(1) / np.log(1e-11))
    assert shown == ["iterating", "iterating: 0%"]


def test_help_loads_no_heavy_library():
    code = "import sys, mace.cli; print({'numpy', 'numba', 'polars'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
