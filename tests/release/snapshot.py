"""What a release offers and writes, for `test_release.py` to hold later code to.

At a release, run `python -m tests.release.snapshot tests/release/VERSION`, and commit the folder.
"""

import inspect
import json
import os
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import typer.main
from typer.testing import CliRunner

from mace.cli import app

ROOT = Path(__file__).parents[2]
PACKAGES = ("ordering", "factor", "factor.iterative", "factor.relationship", "mace")
SOLVE = "solve --pedigree pedigree.csv --proofs proofs.csv --parameters parameters.csv"
RUNS = {
    "solve": f"{SOLVE} --reliability exact --save-equations",
    "solve-pcg": f"{SOLVE} --solver pcg --deregress --bend --group-ridge 2 --no-inbreeding",
    "solve-fixed": f"{SOLVE} --groups fixed --reduce klei",
    "blup": "blup model.toml --reliability exact",
    "single-step": "blup single-step.toml",
    "pedigree": "pedigree pedigree.csv --inverse --repair",
    "a22": "a22 --pedigree pedigree.csv --selected selected.txt --format triplets",
    "batch": "batch batch.toml --workers 1",
}


def arguments(function):
    """Each argument's kind and default."""
    return {
        name: [each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    }


def members(kind):
    """The arguments of the project's own methods, and None for a field or a property."""
    names = {*vars(kind), *vars(kind).get("__annotations__", ())}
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


def run(name, out):
    result = CliRunner().invoke(app, [*RUNS[name].split(), "--out", str(out)])
    assert result.exit_code == 0, result.output
    return result


def main(target):
    shutil.copytree(ROOT / "data" / "example", target / "inputs")
    (target / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    with ZipFile(target / "measurements.zip", "w", ZIP_DEFLATED) as archive:
        for file in sorted((ROOT / "data" / "results").iterdir()):
            if file.suffix in (".json", ".md"):
                archive.write(file, file.name)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(shutil.copytree(target / "inputs", folder, dirs_exist_ok=True))
        for name in RUNS:
            run(name, target / "results" / name)
        os.chdir(target)
    for file in target.glob("results/batch/*/r*"):  # a job records its inputs' whole paths
        file.write_text(file.read_text().replace(f"{folder}/", ""))
    job = target / "results" / "batch" / "with-report"
    record = json.loads((job / "run.json").read_text())
    record["bytes"]["report.html"] = (job / "report.html").stat().st_size  # without the paths
    (job / "run.json").write_text(json.dumps(record, indent=2) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
