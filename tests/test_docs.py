"""The examples of the README, the docs and the docstrings run, and print what the pages show."""

import doctest
import pkgutil
import re
from importlib import import_module

import pytest
from matplotlib.image import imread

from tests.docs.examples import commands, is_one_experiment, run
from tests.docs.excerpts import first_not_printed
from tests.docs.pages import GUIDES, PAGES, ROOT, blocks, broken_links, figures, sections


def case(page):
    run_by_sh = [each for kind, text in blocks(page) if kind == "sh" for each in commands(text)]
    is_slow = page in GUIDES or any(map(is_one_experiment, run_by_sh))
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(
    "page", [case(p) for p in PAGES if {"sh", "python", "text"} & dict(blocks(p)).keys()]
)
def test_examples(page, tmp_path):
    for shown, printed in run(page, tmp_path):
        line = first_not_printed(shown, printed)
        assert line is None, f"{page.name} shows\n{line}\nbut the output was\n{printed}"
    if page in GUIDES:  # its code saves the figures that it shows. Their fonts may differ
        saved = {file.name: imread(file).shape for file in tmp_path.glob("*.png")}
        assert saved and saved == {file.name: imread(file).shape for file in figures(page)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_the_manual_stays_short():
    pages = [*PAGES, *(ROOT / "docs" / "site").rglob("*.md")]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in pages) <= 30_000


def test_the_readmes_speeds_stand_in_the_sections_that_they_link_to():
    table = sections(ROOT / "README.md")["how-fast-it-is"]
    rows = re.findall(r"^\| \[.*?\]\((.*?)#(.*?)\).*?(\|.*)$", table, re.M)
    assert len(rows) == len(re.findall(r"^\| \[", table, re.M)) > 0
    for page, anchor, cells in rows:
        measured = re.findall(r"\d+\.\d+|\d+", sections(ROOT / page)[anchor])
        figures = re.findall(r"\| ([\d.]+(?: to [\d.]+)?)(?: s)? (?=\|)", cells)
        shown = re.findall(r"(\d+(?:\.(\d+))?)", " ".join(figures))
        assert shown
        for figure, decimals in shown:
            half = 0.5 * 10 ** -len(decimals)
            assert any(abs(float(each) - float(figure)) <= half for each in measured), figure


@pytest.mark.parametrize("package", ["ordering", "factor", "mace"])
def test_docstrings(package):
    modules = pkgutil.walk_packages([str(ROOT / package)], f"{package}.")
    names = [module.name for module in modules if not module.name.endswith("__main__")]
    results = [doctest.testmod(import_module(name)) for name in names]
    assert (
        sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)
    )
