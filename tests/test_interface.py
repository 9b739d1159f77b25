"""Every public name is typed and explained, and the experiments use it."""

import ast
import doctest
import inspect
import re
from importlib import import_module
from typing import Any, get_type_hints

import pytest

import factor
import mace
from tests.release.snapshot import PACKAGES, ROOT

PUBLIC = {
    f"{package}.{name}": getattr(import_module(package), name)
    for package in PACKAGES
    for name in import_module(package).__all__
}
FUNCTIONS = {name: each for name, each in PUBLIC.items() if inspect.isfunction(each)} | {
    f"{kind.__name__}.{name}": each
    for kind in (factor.Factor, mace.Equations)
    for name, each in vars(kind).items()
    if inspect.isfunction(each) and not name.startswith("_")
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_signature_and_docstring(name):
    function = FUNCTIONS[name]
    text, hints = inspect.getdoc(function), get_type_hints(function)
    arguments = {n: a for n, a in inspect.signature(function).parameters.items() if n != "self"}
    assert all(each.kind != each.VAR_KEYWORD for each in arguments.values())
    assert hints.keys() == {*arguments, "return"} and Any not in hints.values()
    sections = dict(re.findall(r"^(\w+)\n-+\n(.*?)(?=\n\w+\n-+\n|\Z)", text, re.M | re.S))
    explained = re.findall(r"^(\w[\w, ]*) : ", sections.get("Parameters", ""), re.M)
    assert sorted(n for names in explained for n in names.split(", ")) == sorted(arguments)
    assert sections.keys() >= {"Returns", "Examples", *["Raises"] * bool(arguments)}
    assert doctest.DocTestParser().get_examples(sections["Examples"])
    if hints["return"].__module__.split(".")[0] in PACKAGES:
        assert any(hints["return"] is each for each in PUBLIC.values())


def test_the_experiments_take_no_public_name_from_a_private_module():
    private = [
        getattr(import_module(node.module), each.name, None)
        for file in (ROOT / "experiments").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
        and node.module.split(".")[0] in PACKAGES
        and node.module not in PACKAGES
        for each in node.names
    ]
    assert [name for name, each in PUBLIC.items() if any(each is one for one in private)] == []


def test_results_show_themselves_in_one_short_line(tmp_path):
    example = ROOT / "data" / "example"
    files = [example / f"{name}.csv" for name in ("pedigree", "proofs", "parameters")]
    equations = mace.international_equations(*files)
    f = factor.cholesky(equations.matrix)
    for result, words in (
        (mace.solve(*files, reliability="exact"), "8 animals in 2 countries.*reliability"),
        (mace.blup(example / "model.toml"), "8 animals.*breeding_values"),
        (mace.reml(example / "lambs.toml"), "6 covariances.*ratios"),
        (mace.correlations(*files), "2 countries.*standard_errors"),
        (mace.pedigree(files[0]), "8 animals.*table"),
        (mace.a22(files[0], ["Elm", "Fir"]), "2 animals"),
        (mace.demo(tmp_path, scale=0.01), "simulated animals"),
        (mace.simulate("fikse-small", scale=0.01), "in 7 countries"),
        (mace.simulate("flock", scale=0.25), "1,728 lambs.*records"),
        (equations, f"{len(equations.rhs)} unknowns"),
        (f, f"{len(equations.rhs)} equations.*double"),
        (f.plan, f"minfill: {f.plan.factor_nonzeros} non-zeros"),
    ):
        assert re.fullmatch(f"<{type(result).__name__} .*{words}.*>", repr(result))
        assert len(repr(result)) < 130
