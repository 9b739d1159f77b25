"""What a release offers and writes, for `test_release.py` to hold later code to.

At a release, run `python -m tests.release.snapshot tests/release/VERSION`, and commit the folder.
A release is held to those of `RUNS` and `STOPPED` that its folder has, so only add to them.
"""

import inspect
import json
import os
import pickle
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from textwrap import dedent
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import polars as pl
import typer.main
from typer.testing import CliRunner

import factor
from mace.cli import app

ROOT = Path(__file__).parents[2]
PACKAGES = ("ordering", "factor", "factor.iterative", "factor.relationship", "mace")
SOLVE = "solve --pedigree pedigree.csv --proofs proofs.csv --parameters parameters.csv"
BULLS = "--pedigree bulls/pedigree.csv --proofs bulls/proofs.csv --parameters bulls/parameters.csv"
RUNS = {
    "solve": f"{SOLVE} --reliability exact --save-equations",
    "solve-pcg": f"{SOLVE} --solver pcg --deregress --bend --group-ridge 2 --no-inbreeding",
    "solve-fixed": f"{SOLVE} --groups fixed --reduce klei",
    "blup": "blup model.toml --reliability exact",
    "single-step": "blup single-step.toml",
    "pedigree": "pedigree pedigree.csv --inverse --repair",
    "a22": "a22 --pedigree pedigree.csv --selected selected.txt --format triplets",
    "batch": "batch batch.toml --workers 1",
    "solve-sampled": f"{SOLVE} --reliability sampled",
    "blup-sampled": "blup model.toml --reliability sampled",
    "test-day": "blup test-day.toml --at 150 --sum-over 5..305 --reliability exact",
    "h-inverse": "blup h-inverse.toml --reliability exact",
    "unsymmetric": "blup unsymmetric.toml",
    "gblup": "blup gblup.toml --reliability exact",
    "no-genetic": "blup no-genetic.toml --reliability exact",
    "by-trait": "blup by-trait.toml --reliability exact --cross-validate 2",
    "convert": "convert blupf90/renf90.par",
    "converted": "blup converted/model.toml",
    "reml": "reml lambs.toml",
    "reml-sampled": "reml lambs.toml --method sampled",
    "reml-curve": "reml curve.toml --at 3",
    "correlations": f"correlations {BULLS} --factors 1",
}
# These are also stored half finished.
STOPPED = ("reml", "reml-sampled", "reml-curve", "correlations")

MODELS = {
    "gblup": """
        data = "lines.csv"
        traits = ["gain"]
        residual = [[2.0]]
        genetic = { columns = ["id"], covariance = [[1.0]] }
        genomic = { genotypes = "lines.txt", blend = 0 }
    """,
    "no-genetic": """
        data = "lambs.csv"
        traits = ["birth"]
        residual = [[0.3]]
        fixed = { classes = ["sex"] }
        random = [{ column = "year", covariance = [[0.1]] }]
    """,
    "by-trait": """
        pedigree = "lambs.csv"
        data = "lambs.csv"
        traits = ["birth", "weaning"]
        residual = [[0.3, 0.4], [0.4, 9.0]]
        fixed = [{ classes = ["sex"] }, { traits = ["weaning"], classes = ["year"] }]
        genetic = { columns = ["id"], covariance = [[0.1, 0.2], [0.2, 3.0]] }
    """,
    "curve": """
        data = "growth.csv"
        traits = ["weight"]
        fixed = { covariates = ["week"] }
        random = [{ column = "id", regressors = ["1", "week"] }]
    """,
}


def arguments(function):
    """Each argument's kind and default."""
    return {
        name: [each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    }


def members(kind):
    """The arguments of the project's own methods, and None for a field or a property."""
    names = {*vars(kind), *inspect.get_annotations(kind)}
    return {
        name: arguments(member) if inspect.isfunction(member := vars(kind).get(name)) else None
        for name in sorted(names)
        if not name.startswith("_") or name == "__init__"
    }


def describe(thing):
    if inspect.isclass(thing):
        bases = [base.__name__ for base in thing.__mro__[1:]]
        return {"bases": bases, "members": members(thing)}
    return {"arguments": arguments(thing)} if callable(thing) else {"values": list(thing)}


def flags():
    return {
        name: {
            each.name: {
                "spellings": [*each.opts, *each.secondary_opts]
                if each.param_type_name == "option"
                else [],
                "required": each.required,
                "default": None if each.required else str(each.default),
            }
            for each in command.params
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def interface():
    modules = {package: import_module(package) for package in PACKAGES}
    names = {
        f"{package}.{name}": describe(getattr(module, name))
        for package, module in modules.items()
        for name in module.__all__
    }
    return {"names": names, "flags": flags()}


def invoke(command, out, status=0):
    result = CliRunner().invoke(app, [*command.split(), "--out", str(out)])
    assert result.exit_code == status, result.output
    return result


def add_inputs():
    """Simulated data and wider models, beside the examples in the working folder."""
    for name, text in MODELS.items():
        Path(f"{name}.toml").write_text(dedent(text).strip() + "\n")
    single_step = Path("single-step.toml").read_text()
    for form in ("h-inverse", "unsymmetric"):
        Path(f"{form}.toml").write_text(single_step.replace("marker-effects", form))

    rng = np.random.default_rng(1)
    calls, ids = rng.integers(3, size=(20, 12)), [f"L{i}" for i in range(20)]
    rows = (f"{name} {''.join(map(str, own))}\n" for name, own in zip(ids, calls, strict=True))
    Path("lines.txt").write_text("".join(rows))
    gain = calls @ rng.normal(0, 0.4, 12) + rng.normal(size=20)
    pl.DataFrame({"id": ids, "gain": gain.round(2)}).write_csv("lines.csv")
    calf, week = np.divmod(np.arange(100), 5)
    start, slope = rng.normal([[40], [5]], [[3], [1]], (2, 20))
    weight = start[calf] + slope[calf] * week + rng.normal(size=100)
    growth = {"id": np.array(ids)[calf], "week": week, "weight": weight.round(1)}
    pl.DataFrame(growth).write_csv("growth.csv")

    invoke("simulate fikse-small --scale 0.004", "simulated")
    Path("bulls").mkdir()
    for name in ("pedigree.csv", "proofs.csv", "parameters.csv"):
        shutil.move(Path("simulated", name), "bulls")
    shutil.rmtree("simulated")
    invoke(RUNS["convert"], "converted")


def main(target):
    target.mkdir()
    (target / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    (target / "factor.pickle").write_bytes(pickle.dumps(factor.cholesky(np.eye(12) + 1)))
    with ZipFile(target / "measurements.zip", "w", ZIP_DEFLATED) as archive:
        for file in sorted((ROOT / "data" / "results").iterdir()):
            if file.suffix in (".json", ".md"):
                archive.write(file, file.name)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(shutil.copytree(ROOT / "data" / "example", folder, dirs_exist_ok=True))
        add_inputs()
        shutil.copytree(".", target / "inputs")
        for name, command in RUNS.items():
            invoke(command, "out")
            shutil.move("out", target / "results" / name)
        for name in STOPPED:
            invoke(f"{RUNS[name]} --max-rounds 2", "out", status=1)
            shutil.move("out", target / "stopped" / name)
        os.chdir(target)
    for file in (*target.rglob("*.json"), *target.rglob("*.html")):  # some hold whole paths
        file.write_text(file.read_text().replace(f"{folder}/", ""))
    job = target / "results" / "batch" / "with-report"
    record = json.loads((job / "run.json").read_text())
    record["bytes"]["report.html"] = (job / "report.html").stat().st_size  # without the paths
    (job / "run.json").write_text(json.dumps(record, indent=2) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
