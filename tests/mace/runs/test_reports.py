"""The pages of --report, read back and set against figures that are computed here."""

import json
import re
import tomllib
from datetime import date, timedelta
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import mace
from mace.reports.numbers import number, significant, style_for
from mace.reports.orderings import costs_figure
from mace.reports.pages import national
from mace.runs import reliabilities
from tests.mace.model_cases import KINDS, combined_model

pytestmark = [
    pytest.mark.usefixtures("example", "drawn"),
    pytest.mark.filterwarnings("ignore::mace.InputWarning"),
    pytest.mark.filterwarnings("error:the results are written without"),
]
MACE_FILES = ("pedigree.csv", "proofs.csv", "parameters.csv")
LAMBS = {"residual": [[0.2, 0.3], [0.3, 12.0]]}
LAMBS["genetic"] = {"columns": ["id"], "covariance": [[0.1, 0.4], [0.4, 4.0]]}


@pytest.fixture
def drawn(monkeypatch):
    """The figures, which are built but not turned into pixels, as that takes most of the time."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    return figures


class Page(HTMLParser):
    def __init__(self, folder="out"):
        super().__init__()
        self.tags, self.text, self.tables, self._in_cell = set(), "", [], False
        self.feed(Path(folder, "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags |= {tag, *dict(attributes)}
        self._in_cell = tag in ("td", "th")
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif self._in_cell:
            self.tables[-1][-1].append("")

    def handle_endtag(self, tag):
        self._in_cell, self.text = False, self.text + " "

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.tables[-1][-1][-1] += data

    def rows(self, *header):
        """Of the first table whose header begins so."""
        return next(rows for first, *rows in self.tables if tuple(first[: len(header)]) == header)


def model_of(name, **changes):
    return tomllib.loads(Path(name).read_text()) | changes


def assert_shows(text, value):
    """To the decimals that it has."""
    text = text.replace(",", "")
    assert abs(float(text) - value) <= 0.5001 * 10.0 ** -len(text.partition(".")[2])


def assert_trend(rows, column, animals, by, value):
    expected = animals.drop_nulls(by).group_by(by).agg(pl.col(value).mean(), pl.len()).sort(by)
    shown = [(row[0], *row[column].split()) for row in rows if row[column]]
    assert [(period, n) for period, _, n in shown] == [
        (str(period), f"({n})") for period, _, n in expected.iter_rows()
    ]
    for (_, text, _), mean in zip(shown, expected[value], strict=True):
        assert_shows(text, mean)


def test_blup_shows_what_its_files_hold(drawn):
    result = mace.blup(model_of("lambs.toml", **LAMBS), out="out", report=True)
    page, lambs = Page(), pl.read_csv("lambs.csv", null_values="NA").rename({"id": "animal"})
    assert "report.html" in json.loads(Path("out/run.json").read_text())["files"]
    today = date.fromisoformat(re.search(r"Written on (\S+)", page.text)[1])
    assert date.today() - today <= timedelta(1)

    _, count, mean, *_ = page.rows("Trait", "Values")[1]
    assert int(count) == lambs["weaning"].count()
    assert_shows(mean, lambs["weaning"].mean())
    heritabilities = [["birth", "0.3", "0.333"], ["weaning", "16", "0.250"]]
    assert page.rows("Trait", "Phenotypic variance", "Heritability") == heritabilities
    correlation = ["genetic", "birth", "weaning", f"{0.4 / 0.4**0.5:.3f}"]
    assert correlation in page.rows("Effect", "Of", "With", "Correlation")

    values = result.breeding_values.join(lambs["animal", "year"], on="animal", how="left")
    assert_trend(page.rows("Year of birth"), 2, values, "year", "weaning")
    assert f"leaves out {values['year'].null_count()} animals" in page.text
    means = values.drop_nulls().group_by("year").agg(pl.col("birth").mean()).sort("year")
    np.testing.assert_allclose(drawn[0].axes[0].lines[0].get_xydata(), means.to_numpy())

    males = [*lambs.filter(sex="M")["animal"], *lambs["sire"]]
    ranked = values.sort("birth", descending=True).filter(pl.col("animal").is_in(males))
    ranked = ranked["animal"].to_list()
    assert page.text.index("Males") < page.text.index("Females") and "unknown sex" not in page.text
    assert [row[0] for row in page.rows("Highest")] == ranked[:10]
    assert [row[0] for row in page.rows("Lowest")] == ranked[:-11:-1]
    exact = mace.blup(model_of("lambs.toml", **LAMBS), reliability="exact").reliability
    assert_shows(page.rows("Highest")[0][-1], exact.filter(animal=ranked[0])["birth"].item())
    for row, how in zip(page.rows("Trait", "Animals"), ("semi", "anti"), strict=False):
        own = exact.join(lambs, on="animal", how=how)["birth"]
        assert int(row[2]) == len(own)
        assert_shows(row[4], own.median())


def test_each_trait_counts_the_animals_with_its_own_records():
    lambs = pl.read_csv("lambs.csv", null_values="NA")
    lambs = lambs.with_columns(pl.when(pl.int_range(pl.len()) % 3 > 0).then("weaning"))
    model = model_of("lambs.toml", data=lambs, index={"both": {"birth": 1, "weaning": 1}}, **LAMBS)
    mace.blup(model, out="out", report=True)
    rows = Page().rows("Trait", "Animals")
    counts = {trait: int(n) for trait, kind, n, *_ in rows if kind == "With records"}
    assert counts == {name: lambs[name].count() for name in ("birth", "weaning")} | {
        "both": len(lambs)
    }


@pytest.mark.parametrize("command", ["blup", "reml", "solve", "correlations"])
def test_a_report_opens_with_its_summary_and_contents(command):
    given = MACE_FILES if command in ("solve", "correlations") else ["lambs.toml"]
    getattr(mace, command)(
        *(["model.toml"] if command == "blup" else given), out="out", report=True
    )
    html = Path("out/report.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", html) == ["Summary", "Contents"]
    headings = re.findall('<h2 id="(.*?)">(.*?)<', html)
    assert re.findall('<a href="#(.*?)">(.*?)<', html) == headings and len(headings) > 3
    assert html.index("Contents") < html.index("<h2 id")
    assert re.search(r"(heritabilit|genetic correlation).* \d\.\d\d", html.split("Contents")[0])


def test_an_exact_fit_gets_exact_reliabilities_although_it_is_solved_by_iteration(monkeypatch):
    monkeypatch.setattr("mace.national.solving.solution.prefers_direct", lambda *_: False)
    result = mace.reml("lambs.toml", out="out", report=True)
    assert result.run["method"] == "exact" and result.run["solver"]["method"] == "pcg"
    assert "These reliabilities are exact" in Page().text


def test_correlations_without_a_start_show_no_change_from_it():
    mace.correlations(*MACE_FILES, out="given", report=True)
    bare = pl.read_csv(MACE_FILES[2]).select("country", "h2")
    mace.correlations(*MACE_FILES[:2], bare, out="out", report=True)
    assert "Change from" in Page("given").text and "Change from" not in Page().text


def test_a_change_of_base_moves_no_bull():
    mace.solve(*MACE_FILES, out="earlier")
    mace.solve(*MACE_FILES, base=["Alder"], compare="earlier", out="out", report=True)
    assert Page().text.count("None has moved") == 2


def test_without_years_of_birth_the_trend_is_by_generation():
    result = mace.blup("model.toml", out="out", report=True)
    generation = {None: -1}
    for animal, sire, dam, *_ in pl.read_csv("pedigree.csv").iter_rows():
        generation[animal] = 1 + max(generation[sire], generation[dam])
    values = result.breeding_values
    values = values.with_columns(generation=pl.Series([generation[a] for a in values["animal"]]))
    page = Page()
    assert_trend(page.rows("Generation"), 1, values, "generation", "milk")
    assert "by generation" in page.text
    assert page.rows("Trait", "Phenotypic variance") == [["milk", "60", "0.333", "0.200", "0.533"]]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("model.toml", {"solver": "pcg"}),
        ("model.toml", {"solver": "icd"}),
        ("single-step.toml", {}),
        ("test-day.toml", {"solver": "pcg"}),
    ],
)
def test_an_iteration_is_drawn_and_its_solutions_stay_the_same(drawn, name, options):
    result = mace.blup(name, out="out", report=True, samples=32, **options)
    assert result.breeding_values.equals(mace.blup(name, **options).breeding_values)
    rounds, criterion = drawn[-1].axes[0].lines[0].get_data()
    assert rounds[-1] == result.run["solver"]["rounds"]
    assert criterion[0] > result.run["solver"]["tolerance"] >= np.nan_to_num(criterion[-1])
    assert "from 32 random samples" in Page().text


def test_points_of_a_curve_take_the_place_of_its_coefficients():
    # Uncorrelated coefficients leave entries out of the factor that the curve's PEV needs.
    model = model_of("test-day.toml")
    model["genetic"]["covariance"] = [[6.0, 0.0], [0.0, 1.0]]
    result = mace.blup(model, out="out", report=True, at=5, sum_over="5..305")
    assert [row[0] for row in Page().rows("Trait", "Mean")] == ["milk@dim=5", "milk@dim=5..305"]
    assert result.breeding_values.equals(mace.blup(model, at=5, sum_over="5..305").breeding_values)
    exact = mace.blup(model, reliability="exact", at=5, sum_over="5..305")
    np.testing.assert_allclose(result.pev[:, 1:], exact.pev[:, 1:])


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        pytest.param(seed, kind, marks=[pytest.mark.slow] * (seed > 0))
        for seed in range(3)
        for kind in (*KINDS, "single-step, fixed groups")
        if seed or kind in ("fixed groups", "none")
    ],
)
def test_every_kind_of_model_has_a_report(seed, kind):
    model = combined_model(seed, kind).model
    result, plain = mace.blup(model, out="out", report=True), mace.blup(model)
    assert result.breeding_values.equals(plain.breeding_values)
    assert result.effects.equals(plain.effects)
    text = Page().text
    assert not re.search(r"\bnan\b|None|-0(\.0+)?(?![.\d])|not computed", text)
    assert ("no genetic effect" in text) == (kind == "none")
    assert ("GBLUP" in text) == (kind in ("gblup", "singular"))


def test_one_animal_with_one_record():
    model = model_of("model.toml", fixed={}, random=[])
    model["pedigree"] = pl.DataFrame({"animal": ["a"], "sire": None, "dam": None})
    model["data"] = pl.DataFrame({"id": ["a"], "milk": [-0.0]})
    mace.blup(model, out="out", report=True)
    page = Page()
    assert page.rows("Highest") == [["a", "1", "0", "0.00"]]
    assert page.rows("Trait", "Values") == [["milk", "1", "0", "", "0", "0"]]
    assert "There is none to show" in page.text


def test_users_text_stays_text_and_warnings_are_listed():
    animal, trait = "<script>x()</script>", '$\\frac$" onerror="<b>'
    data = pl.read_csv("milk.csv").rename({"milk": trait})
    data = data.with_columns(pl.col("id").replace(data["id"][0], animal))
    mace.blup(model_of("model.toml", data=data, traits=[trait]), out="out", report=True)
    page = Page()
    assert not page.tags & {"script", "b", "onerror"}
    assert animal in [row[0] for rows in page.tables if rows[0][0] == "Highest" for row in rows]
    assert page.rows("Trait", "Values")[0][0] == trait and f"founders: {animal}" in page.text


@pytest.mark.parametrize(
    ("limit", "options", "reason"),
    [
        ("MOST_EQUATIONS", {}, "over 2 equations"),
        ("MOST_GENOTYPED", {}, "over 2 genotyped animals"),
        (None, {"genomic": {"animals": ["Daisy"], "delta": [[0.1]]}}, "in place of delta"),
    ],
)
def test_a_report_says_why_it_has_no_reliabilities(monkeypatch, limit, options, reason):
    if limit:
        monkeypatch.setattr(reliabilities, limit, 2)
    model = model_of("single-step.toml")
    model["genetic"]["groups"] = "random"
    assert mace.blup(model | options, out="out", report=True).reliability is None
    assert reason in Page().text


def test_samples_that_do_not_converge_are_left_out():
    result = mace.blup("model.toml", out="out", report=True, samples=32, max_rounds=1)
    assert result.reliability is None and "their computation failed" in Page().text


def test_results_outlive_a_page_that_cannot_be_drawn(monkeypatch):
    mace.blup("model.toml", out="out", report=True)
    monkeypatch.setattr(national, "render", lambda *_: 1 / 0)
    with pytest.warns(mace.InputWarning, match="without report.html.*ZeroDivisionError"):
        mace.blup("model.toml", out="out", report=True)
    assert Path("out/breeding_values.csv").exists() and not Path("out/report.html").exists()


@pytest.mark.parametrize("function", [mace.blup, mace.reml])
def test_a_report_needs_a_folder(function):
    with pytest.raises(mace.InputError, match="needs a folder"):
        function("model.toml", report=True)


def test_reml_resumes_with_a_report_and_shows_its_estimates(run, drawn):
    assert run("reml lambs.toml --out out --max-rounds 2").exit_code == 1
    result = run("reml lambs.toml --out out --report")
    record, page = json.loads(Path("out/run.json").read_text()), Page()
    assert "The report is" in result.stdout and record["resumed_after"] == 2
    assert {"report.html", "reliability.csv"} <= set(record["files"])
    heritabilities = pl.read_csv("out/ratios.csv").filter(ratio="heritability")
    for shown, table in (
        (page.rows("Effect", "Of", "With", "Value"), pl.read_csv("out/variances.csv")),
        (page.rows("Trait", "Phenotypic variance"), heritabilities),
    ):
        for row, values in zip(shown, table["estimate", "standard_error"].rows(), strict=True):
            for text, value in zip(row[-1].split(" ± "), values, strict=True):
                assert_shows(text, value)
    gains = [each["gain"] for each in record["rounds"]]
    np.testing.assert_allclose(drawn[-2].axes[0].lines[0].get_ydata(), gains)


def test_reml_explains_its_marks_in_a_model_without_a_genetic_effect():
    data = pl.DataFrame({"pen": list("aabbcc"), "gain": [1.0, 3.0, 3.0, 1.0, 2.0, 2.1]})
    model = {"data": data, "traits": ["gain"], "random": [{"column": "pen"}]}
    mace.reml(model, out="out", report=True)
    page = Page()
    assert page.rows("Effect", "Of")[0][-1].endswith("(boundary)")
    assert "A value marked boundary" in page.text and "A value marked held" not in page.text
    assert "these estimates lie on the boundary" in page.text
    assert "no genetic trend" in page.text


def test_mace_shows_its_trend_and_its_bent_correlations():
    data = mace.simulate("fikse-small", scale=0.004)
    impossible = data.parameters.with_columns(
        data.parameters["C1"].scatter(1, -0.001), data.parameters["C2"].scatter(0, -0.001)
    )
    result = mace.solve(data.pedigree, data.proofs, impossible, bend=True, report=True, out="out")
    page = Page()
    assert "They were bent" in page.text and "Written on 2" in page.text
    _, shown = (rows for first, *rows in page.tables if first[:2] == ["Country", "C1"])
    np.testing.assert_allclose(
        np.array(shown)[:, 1:].astype(float), result.correlations[:, 1:], atol=5e-4
    )
    proofs = result.international.join(data.pedigree["animal", "birth_year"], on="animal")
    for column, country in enumerate(data.parameters["country"], 1):
        own = proofs.join(data.proofs.filter(country=country), on="animal", how="semi")
        assert_trend(page.rows("Year of birth"), column, own, "birth_year", country)


def test_a_mean_just_below_zero_has_no_sign():
    proofs = pl.read_csv("proofs.csv")
    centred = proofs.with_columns(pl.col("drp") - pl.col("drp").mean().over("country") - 1e-6)
    mace.solve(MACE_FILES[0], centred, MACE_FILES[2], report=True, out="out")
    page = Page()
    assert [row[3].rstrip("0.") for row in page.rows("Country", "Bulls")] == ["", ""]
    assert "as the parameters gave them" in page.text


@pytest.mark.parametrize(
    ("value", "style", "text"),
    [
        (-0.04, ",.1f", "0.0"),
        (-0.06, ",.1f", "-0.1"),
        (-0.004, "+.2f", "+0.00"),
        (-0.0, "#.2g", "0.0"),
        (np.float32(-0.4), ",.0f", "0"),
        (-1234, ",.0f", "-1,234"),
        (np.nan, ".2f", ""),
        (None, ".2f", ""),
    ],
)
def test_numbers(value, style, text):
    assert number(value, style) == text


def test_digits_follow_the_size():
    assert [significant(x) for x in (1234567.8, 0.012345678, -0.0)] == ["1,234,568", "0.01235", "0"]
    shown = [number(1 / 3, style_for(spread)) for spread in (500, 5, 1e-12, 0)]
    assert shown == ["0", "0.33", "0.333", "0.333"]


def test_the_plot_of_the_orderings_explains_its_colours():
    costs = {"factor_nonzeros": [9, 5], "flops": [30.0, 20.0], "seconds": [0.1, 0.2]}
    figure = costs_figure(pl.DataFrame({"ordering": ["natural", "amd"], **costs}))
    (legend,), bars = figure.legends, figure.axes[0].patches
    keys = zip(legend.get_patches(), legend.get_texts(), strict=True)
    meaning = {patch.get_facecolor(): text.get_text() for patch, text in keys}
    assert ["fewest" in meaning[bar.get_facecolor()] for bar in bars] == [False, True]
