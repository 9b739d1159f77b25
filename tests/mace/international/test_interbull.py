"""Interbull's steps: its files, its edits, the connections between countries and the report."""

from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mace
from mace.files import interbull
from tests.mace.example import FILES
from tests.reference.international import in_order, random_case

pytestmark = pytest.mark.filterwarnings("ignore:.*Interbull may leave out")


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
    for record, layout in interbull.LAYOUTS.items():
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
    assert (
        all(address.startswith(("data:", "#")) for address in page.addresses) and "img" in page.tags
    )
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


@pytest.mark.parametrize(
    ("trait", "edits", "limits", "kept"),
    [
        ("mil", "interbull", {}, [3, 4, 5, 6, 8]),
        ("mil", "interbull-2012", {}, [1, 2, 3, 4, 5, 6, 8]),
        ("mas", "interbull", {}, [3, 4, 5, 6, 8]),
        ("mas", "interbull-2012", {}, [5, 6]),
        ("DCE", "interbull-2012", {"min_edc": 51}, [5]),
        ("mil", "interbull-2012", {"min_daughters": 50, "min_edc": 50}, [5, 6]),
    ],
)
def test_daughters_or_edc(trait, edits, limits, kept, submission):
    _, files, options = submission
    counts = [(9, 9), (9, 10), (10, 9), (10, 10), (49, 49), (50, 49), (49, 50), ("", 9), ("", 10)]
    lines = [line for line in files[1].read_text().splitlines() if "HOL K00 mil" in line]
    others = [line for line in files[1].read_text().splitlines() if "HOL K01 mil" in line]
    weak = [
        f"{x[:43]}{n:>8}{75:8}{edc:8}{x[67:]}" for x, (n, edc) in zip(lines, counts, strict=False)
    ]
    strong = [f"{line[:59]}{60:8}{line[67:]}" for line in others]
    files[1].write_text("\n".join(weak + strong).replace(" mil ", f" {trait} "))
    info = options["trait_info"]
    info.write_text("\n".join(info.read_text().splitlines()[:2]).replace(" mil ", f" {trait} "))
    result = mace.solve(*files, **options, edits=edits, **limits)
    used = result.deregressed.filter(country="K00")["animal"]
    assert sorted(used) == sorted(weak[k][16:35] for k in kept)
    assert sum(result.run["data"]["left_out"].values()) == len(counts) - len(kept)
