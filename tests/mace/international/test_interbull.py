"""Interbull's steps: its files, deregression, bending, groups, connections and the report."""

from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import mace
from mace.files import interbull
from mace.inputs.international import read_inputs
from mace.international.bending import FLOOR, bend
from mace.international.within import national_proofs
from mace.options.international import Options
from mace.options.reading import DataReading
from mace.phases import Phases
from tests.mace.example import FILES
from tests.reference.international import gls, in_order, random_case

pytestmark = pytest.mark.filterwarnings("ignore:.*Interbull leaves out")
GROUPS = [{}, {"groups": "fixed"}, {"group_ridge": 0.5, "inbreeding": False}]


@pytest.mark.parametrize("options", GROUPS, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_one_country_mace_on_deregressed_proofs_returns_the_national_ones(seed, options):
    pedigree, proofs, parameters = random_case(seed).frames()
    national = proofs.rename({"drp": "proof"})
    deregressed = mace.solve(pedigree, national, parameters, deregress=True, **options).deregressed
    for country in parameters["country"]:
        alone = parameters.filter(country=country)
        result = mace.solve(pedigree, deregressed.filter(country=country), alone, **options)
        both = national.filter(country=country).join(result.international, on="animal")
        np.testing.assert_allclose(both[country], both["proof"], atol=1e-8 * alone["sire_sd"][0])


@settings(max_examples=12)
@given(st.integers(0, 999))
def test_deregression_undoes_gls_and_the_reports_national_proofs_equal_it(seed):
    case = random_case(seed, countries=1)
    pedigree, proofs, parameters = case.frames()
    national = gls(case).proofs[case.animal, 0]
    result = mace.solve(
        pedigree, proofs.with_columns(proof=national).drop("drp"), parameters, deregress=True
    )
    np.testing.assert_allclose(result.deregressed["drp"], case.drp, atol=1e-8 * case.sd[0])
    sources = {"pedigree": pedigree, "proofs": proofs, "parameters": parameters}
    model = read_inputs(sources, Options(), DataReading(), Phases(None)).model
    np.testing.assert_allclose(national_proofs(model), national, atol=1e-8 * case.sd[0])


@pytest.mark.parametrize("seed", range(4))
def test_bending_finds_the_nearest_matrix(seed):
    rng, upper = np.random.default_rng(seed), np.triu_indices(4, 1)

    def full(entries, diagonal=1.0):
        matrix = np.zeros((4, 4))
        matrix[upper] = entries
        return matrix + matrix.T + diagonal * np.eye(4)

    given, weights = (
        np.append([0.95, 0.95], rng.uniform(-0.3, 0.5, 4)),
        rng.uniform(1, 1 + 100 * seed, 6),
    )
    best = minimize(
        lambda x: weights @ (x - given) ** 2 / weights.sum(),
        np.zeros(6),
        constraints={"type": "ineq", "fun": lambda x: np.linalg.eigvalsh(full(x))[0] - FLOOR},
        tol=1e-14,
    )
    np.testing.assert_allclose(bend(full(given), full(weights)), full(best.x), atol=1e-5)


def test_the_pair_with_most_common_bulls_is_bent_least():
    case = random_case(1)
    case.correlations = np.array([[1, 0.9, 0.9], [0.9, 1, 0.3], [0.9, 0.3, 1]])
    pedigree, proofs, parameters = case.frames()
    abroad = proofs.filter(country="K0")["animal"].implode()
    frames = (
        pedigree,
        proofs.filter((pl.col("country") != "K2") | ~pl.col("animal").is_in(abroad)),
        parameters,
    )
    with pytest.raises(mace.InputError, match=r"not positive definite.*--bend"):
        mace.solve(*frames)
    equal, weighted = (
        mace.solve(*frames, bend=True, bend_weights=w) for w in ("equal", "common-bulls")
    )
    assert equal.correlations["K0"][1] == pytest.approx(equal.correlations["K0"][2])
    assert weighted.correlations["K0"][1] > weighted.correlations["K0"][2] + 0.02
    assert weighted.run["bending"]["between"] == "K0 and K2"
    assert weighted.run["bending"]["largest_change"] == pytest.approx(
        0.9 - weighted.correlations["K0"][2]
    )


def test_the_published_ayrshire_correlations(outside):
    file = outside / "interbull" / "ayrshire_somatic_cell_2006_05.csv"
    published = pl.read_csv(file)
    pedigree, proofs, _ = random_case(2, countries=12).frames()
    proofs = proofs.with_columns(
        pl.col("country").replace({f"K{k}": c for k, c in enumerate(published["country"])})
    )
    heritabilities = published.select("country", h2=0.12)
    with pytest.raises(mace.InputError, match=r"smallest eigenvalue -0\.002[67]"):
        mace.solve(pedigree, proofs, file)
    result = mace.solve(pedigree, proofs, file, trait_info=heritabilities, bend=True)
    assert 0 < result.run["bending"]["largest_change"] < 0.003 and result.run["residual"] < 1e-9


def test_our_layouts_are_the_published_ones(outside):
    renamed = {
        "animal_id": "animal",
        "sire_id": "sire",
        "dam_id": "dam",
        "birth_date": "birth_year",
        "breed_of_evaluation": "breed",
        "population": "country",
        "animal_breed": "animal",
        "heritability": "h2",
        "merit_definition": "merit",
    }
    for record, layout in interbull._LAYOUTS.items():
        published = pl.read_csv(outside / "interbull" / f"file{record}.csv", infer_schema=False)
        starts = {
            renamed.get(field, field): int(start)
            for field, start in published["field", "start"].rows()
        }
        assert {name: first for name, (first, _) in layout.items()} == {
            name: starts[name] for name in layout
        }


@pytest.fixture
def submission(tmp_path):
    """A random case as files 200, 300 and 301, in which K01 gives breeding values, lowest best."""
    case = random_case(3, groups=0, countries=2)
    case.sd, case.drp = (
        np.array([3.0, 5.0]),
        np.round(np.random.default_rng(0).normal(0, 3, len(case.drp)), 3),
    )
    case.edc, case.residual = case.edc.round(), case.sd**2 * 15
    ids = [f"HOLK0{i % 2}{'F' if i in case.dam else 'M'}{i + 1:012}" for i in range(len(case.sire))]
    lines = [
        f"200 {ids[i]} {[*ids, 'U' * 19][sire]} {[*ids, 'HOLCANF'.ljust(19)][dam]} {1950 + i}0215 "
        f"10 {'':8} "
        f"{'Åsa, the first':30} {ids[i]} K00"
        for i, (sire, dam) in enumerate(zip(case.sire, case.dam, strict=True))
    ]
    (tmp_path / "200").write_text("\n".join(lines), "utf-8")
    lines = [
        f"300 {breed} K0{k} {trait} {ids[i]} 11 Y 10{115:8}{75:8}{edc:8.0f} "
        f"{82:7}{value * (1, -2)[k] + shift:10.3f}"
        for breed, trait, shift in (("HOL", "mil", 0), ("HOL", "fat", 7), ("JER", "mil", 9))
        for i, k, edc, value in zip(case.animal, case.country, case.edc, case.drp, strict=True)
    ]
    (tmp_path / "300").write_text("\n".join(lines))
    (tmp_path / "301").write_text(
        "301 HOL K01 mil 20260101   250000 A06CB03 B- Y\n301 HOL K00 mil 20260101 0.250000 A06CB03 "
        "T+ Y\n"
        "301 HOL K00 fat 20260101 0.500000 A06CB03 T+ Y\n"
    )
    r = case.correlations[0, 1]
    (tmp_path / "parameters").write_text(f"country,sire_sd,K00,K01\nK00,3,1,{r}\nK01,5,{r},1\n")
    return (
        case,
        [tmp_path / name for name in ("200", "300", "parameters")],
        {"trait_info": tmp_path / "301", "deregress": True},
    )


def test_interbulls_files_with_each_countrys_scale_and_sign(submission):
    case, files, options = submission
    ours = mace.solve(*files, breed="HOL", trait="mil", reliability="exact", **options)
    plain = mace.solve(*case.frames(), deregress=True, reliability="exact")
    assert ours.international["animal"][0] == f"HOLK00{'F' if 0 in case.dam else 'M'}{1:012}"
    for name, scale in (("international", (1, -2)), ("pev", (1, 4)), ("reliability", 1)):
        np.testing.assert_allclose(
            getattr(ours, name)[:, 1:], in_order(getattr(plain, name)) * scale, atol=1e-9
        )


@pytest.mark.parametrize(
    ("choice", "file", "old", "new", "message"),
    [
        ({}, "300", "", "", "has the traits mil, fat: choose one with --trait"),
        ({"trait": "mil"}, "300", "", "", "has the breeds HOL, JER: choose one with --breed"),
        ({"breed": "HOL", "trait": "milk"}, "300", "", "", "no trait 'milk' .did you mean 'mil'"),
        ({"breed": "HOL", "trait": "fat"}, "301", "", "", "has no row for K01"),
        (None, "301", "B-", "B?", "line 1: merit 'B.' is unknown"),
        (None, "300", " 11 Y", "  11 Y", "line 1: .* does not lie in columns"),
        (None, "200", "\n200 ", "\n201 ", "line 2: .* is not that of a record 200"),
    ],
)
def test_faults_in_interbulls_files(submission, tmp_path, choice, file, old, new, message):
    _, files, options = submission
    (tmp_path / file).write_text((tmp_path / file).read_text("utf-8").replace(old, new, 1), "utf-8")
    with pytest.raises(mace.InputError, match=message):
        mace.solve(
            *files, **options, **({"breed": "HOL", "trait": "mil"} if choice is None else choice)
        )


def test_small_groups_merge_by_year_and_then_by_country():
    born = (
        [("NLD", 1990)] * 3
        + [("NLD", 1991)] * 2
        + [("NLD", 1993), ("NLD", 1999), ("CAN", 1990), ("USA", 1992), ("USA", 1995)]
    )
    frame = pl.DataFrame(born, schema=["country", "birth_year"], orient="row").with_columns(
        animal=pl.int_range(1, 11), sire=pl.lit(0), dam=pl.lit("she")
    )
    table = mace.pedigree(frame, make_groups=3).table
    groups = dict(table["animal", "sire_group"].rows())
    expected = ["SS:NLD:1990-1990"] * 3 + ["SS:NLD:1991-1999"] * 4 + ["SS:other:1990-1995"] * 3
    assert [groups[str(k)] for k in range(1, 11)] == expected
    assert groups["she"] == "SD:other:1985-1985" and table.filter(animal="she")[
        "dam_group"
    ].item().startswith("DD")
    assert set(mace.pedigree(frame, make_groups=4).table["sire_group"][1:]) == {
        "SS:NLD:1990-1990",
        "SS:NLD:1991-1999",
    }
    with pytest.raises(mace.InputError, match="needs years of birth"):
        mace.pedigree(frame.drop("birth_year"), make_groups=3)


def test_made_groups_solve_as_if_they_were_written_in_the_file(submission):
    _, (pedigree, *others), options = submission
    options |= {"breed": "HOL", "trait": "mil"}
    made = mace.solve(pedigree, *others, make_groups=3, **options)
    written = mace.solve(mace.pedigree(pedigree, make_groups=3).table, *others, **options)
    assert made.run["sizes"]["groups"] > 3
    np.testing.assert_allclose(
        *(each.international.sort("animal")[:, 1:] for each in (made, written)), atol=1e-9
    )


@pytest.mark.parametrize("n", [20, 150])
def test_common_bulls_and_conversions(n):
    case = random_case(5, n=n)
    result = mace.solve(*case.frames())
    own = [set(case.animal[case.country == k]) for k in range(3)]
    assert result.common_bulls[:, 1:].rows() == [tuple(len(a & b) for b in own) for a in own]
    proofs = in_order(result.international)[sorted(own[2])]
    slope = (
        np.polyfit(proofs[:, 2], proofs[:, 0], 1)[0]
        if n > 20
        else case.correlations[0, 2] * case.sd[0] / case.sd[2]
    )
    (row,) = result.conversions.filter(**{"from": "K2", "to": "K0"}).to_dicts()
    assert (row["intercept"], row["slope"]) == pytest.approx(
        (proofs[:, 0].mean() - slope * proofs[:, 2].mean(), slope)
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_is_self_contained_and_users_text_stays_text(example, run):
    bull, country = "<script>x()</script>", "=$\\frac$<b>"
    for file in map(Path, FILES):
        file.write_text(file.read_text().replace("Elm", bull).replace("CAN", country))
    result = run(
        "solve --pedigree pedigree.csv --proofs proofs.csv --parameters parameters.csv --out out "
        "--report"
    )
    assert result.exit_code == 0 and "for a formula" in result.stderr
    page = Page(Path("out/report.html").read_text("utf-8"))
    assert not page.tags & {"script", "b"} and {bull, country, "Reliability"} <= set(page.texts)
    assert all(address.startswith("data:") for address in page.addresses) and "img" in page.tags
    best = (
        pl.read_csv("out/international.csv")
        .join(pl.read_csv("proofs.csv"), on="animal", how="semi")
        .top_k(1, by="NLD")
    )
    assert page.texts[page.texts.index("Reliability") + 2] == best["animal"].item()
    for name in ("common_bulls", "conversions"):
        cells = Path(f"out/{name}.csv").read_text().replace("\n", ",").split(",")
        assert f"'{country}" in cells and country not in cells


def test_a_breed_that_chooses_nothing_is_refused():
    pedigree, proofs, parameters = random_case(1).frames()
    info = parameters.select("country", milk=0.3)
    files = pedigree, proofs, parameters.drop("residual_variance")
    assert mace.solve(*files, trait_info=info, trait="milk").run["residual"] < 1e-9
    with pytest.raises(mace.InputError, match="no column breed to choose from"):
        mace.solve(*files, trait_info=info, trait="milk", breed="JER")


def test_a_parent_that_one_country_does_not_know_is_no_conflict(submission):
    _, (file, *_), _ = submission
    clean, lines = mace.pedigree(file).table.sort("animal"), file.read_text("utf-8").splitlines()
    file.write_text(
        "\n".join([line[:44] + "U" * 19 + line[63:] for line in lines] + lines), "utf-8"
    )
    assert mace.pedigree(file).table.sort("animal").equals(clean)
    known = next(line for line in lines if line[51] == "0")
    file.write_text("\n".join([*lines, known[:51] + "7" + known[52:]]), "utf-8")
    with pytest.raises(mace.InputError, match="two different sets of parents"):
        mace.pedigree(file)


def test_interbulls_edits(submission):
    _, files, options = submission
    options |= {"breed": "HOL", "trait": "mil", "edits": "interbull", "min_edc": 0}
    lines = files[1].read_text().splitlines()
    changes = ["11 Y 20     115      75", "11 Y 10       9      75", "11 Y 10     115       9"]
    changes += ["21 Y 20      10      10"]
    changed = [line[:36] + new + line[59:] for line, new in zip(lines, changes, strict=False)]
    files[1].write_text("\n".join(lines[3:]))
    clean = mace.solve(*files, **options).international
    files[1].write_text("\n".join(changed + lines[4:]))
    result = mace.solve(*files, **options)
    assert result.international.equals(clean)
    counts = {"status 20": 1, "under 10 daughters": 1, "under 10 herds": 1}
    assert result.run["data"]["left_out"] == counts
    lenient = mace.solve(*files, **options | {"min_daughters": 9, "min_herds": 9, "min_edc": 3})
    assert lenient.run["data"]["left_out"].keys() == {"status 20", "under 3 EDC"}
    with pytest.warns(mace.InputWarning, match="line 1: status '20' .* --edits interbull"):
        every_row = mace.solve(*files, **options | {"edits": None, "min_edc": 10})
    assert every_row.run["sizes"]["records"] == result.run["sizes"]["records"] + 3
