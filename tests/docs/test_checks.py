"""The checks on the pages pass what is right, and fail what is wrong."""

import polars as pl
import pytest
from matplotlib.image import imread

from tests.docs.examples import commands, is_one_experiment, renew_figures, run
from tests.docs.excerpts import first_not_printed
from tests.docs.pages import broken_links

PRINTED = """
reading the files
  country   bulls      SD
 ─────────────────────────
  C1        1,204   23.30
  C2           87   -0.00

Solved in 12.7 s, after 200 iterations, to a residual of 3.1e-16
3.52e+08 flops, for 7 countries.
"""


@pytest.mark.parametrize(
    "shown",
    [
        PRINTED,
        "country bulls SD\nC1 1,204 23.30",
        "C1 1,204 23.31\nC2 87 0.00",
        "C1 1,204 23.3",
        "...\nreading the files\n...\n...\nC2 87 0.01\n...",
        "C1 ... 23.29\n...\nC2 ...",
        "Solved in 3 s, after 209 iterations, to a residual of 8.0e-13",
        "3.53e+08 flops, for 7 countries.",
    ],
)
def test_an_excerpt_passes(shown):
    assert first_not_printed(shown, PRINTED) is None


@pytest.mark.parametrize(
    "shown",
    [
        "C1 1,204 23.32",
        "C1 1,204 -23.30",
        "C1 1,205 23.30",
        "C3 87 0.00",
        "C1 1,204",
        "C1 ... 3.30",
        "Reading the files",
        "reading the files\nC1 1,204 23.30",
        "C2 87 0.00\n...\nC1 1,204 23.30",
        "C2 87 0.00\n...\nC2 87 0.00",
        "Solved in 12.7 s, after 180 iterations, to a residual of 3.1e-16",
        "Solved in 12.7 s, after 200 iterations, to a residual of 3.1e-06",
        "3.52e+09 flops, for 7 countries.",
        "3.52e+08 flops, for 8 countries.",
        "3.52e+08 flops, for 7 countries.\n...\nand more",
    ],
)
def test_the_line_that_was_not_printed_is_named(shown):
    assert first_not_printed(shown, PRINTED) == shown.splitlines()[-1]


def test_an_excerpt_may_begin_at_a_later_repeat_of_its_first_line():
    assert first_not_printed("title\nsecond", "title\nfirst\ntitle\nsecond") is None


def page_of(folder, *blocks, end=""):
    page = folder / "page.md"
    fenced = "".join(f"Some prose.\n\n```{kind}\n{text}\n```\n\n" for kind, text in blocks)
    page.write_text(fenced + end)
    return page


def test_a_text_block_belongs_to_the_nearest_code_before_it(tmp_path):
    page = page_of(
        tmp_path,
        ("text", "before any code"),
        ("python", "x = 6\nopen('two.txt', 'w').write('one\\ntwo\\n')\nprint(x)"),
        ("python", "print(7 * x)"),
        ("toml", "not = 'run'"),
        ("text", "first"),
        ("sh", "# a comment\nmake demo\n\nmace --version\nhead -n 1 \\\n  two.txt\ncat two.txt"),
        ("text", "second"),
    )
    nothing, python, (shown, printed) = run(page, tmp_path)
    assert [nothing, python] == [("before any code\n", ""), ("first\n", "42\n")]
    assert shown == "second\n" and printed.startswith("sparse-mace ")
    assert printed.splitlines()[1:] == ["one", "one", "two"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("mace blup absent.toml --out results", "absent.toml"),
        ("head -n 1 absent.csv", "absent.csv"),
        ("python -m experiments absent --out results", "unknown experiment"),
        ("sort proofs.csv", "cannot run sort"),
    ],
)
def test_a_command_that_fails_fails_its_page(tmp_path, command, message):
    with pytest.raises(AssertionError, match=message):
        run(page_of(tmp_path, ("sh", command)), tmp_path)


def test_only_the_quick_run_of_one_experiment_is_started():
    text = """python -m experiments faux --out results
        python -m experiments all --out results
        python -m experiments faux --out results --scale paper"""
    assert [is_one_experiment(each) for each in commands(text)] == [True, False, False]


def test_a_figure_is_renewed_from_its_page_whose_settings_do_not_last(tmp_path):
    code = "import matplotlib.pyplot as plt, polars as pl\npl.Config.set_float_precision(1)\n"
    code += "plt.figure(figsize=(2, 1)).savefig('plot.png', dpi=10)"
    renew_figures(page_of(tmp_path, ("python", code), end="![A plot](plot.png)"))
    assert imread(tmp_path / "plot.png").shape[:2] == (10, 20)
    assert "0.125" in str(pl.Series([0.125]))


def test_links_to_absent_files_and_headings_are_found(tmp_path):
    (tmp_path / "other.md").write_text(
        "# Files 200, 300 and `--out`\n## Bull's [proof](page.md)\n## Again\n## Again\n"
        "```sh\n# comment\n```\n"
    )
    good = ["other.md", "#here", "https://example.org/absent.md#nowhere", "other.md#again-1"]
    good += ["other.md#files-200-300-and---out", "other.md#bulls-proof"]
    bad = ["absent.md", "absent.md#here", "#again", "other.md#again-2", "other.md#comment"]
    links = "# Here\n" + " ".join(f"[a link]({link})" for link in good + bad)
    assert broken_links(page_of(tmp_path, ("python", "calls[0](x)"), end=links)) == bad
