"""REML from no starting values, against the results of ASReml, BLUPF90, sommer and lme4."""

import json

import numpy as np
import pytest

import mace

SLOW = pytest.mark.slow
CASES = [
    ("mrode_reml", 0),
    ("sleepstudy", 0),
    ("gryphon_single", 0),
    pytest.param("gryphon_single", 1, marks=SLOW),
    ("gryphon_single", 2),
    ("gryphon_bivariate", 0),
    pytest.param("gryphon_bivariate", 1, marks=SLOW),
    pytest.param("gryphon_bivariate", 2, marks=SLOW),
    pytest.param("gryphon_bivariate", 3, marks=SLOW),
    ("gryphon_sexes", 0),
    ("douglas_hard", 0),
    ("blupf90_weighted", 0),
    pytest.param("blupf90_four_traits", 0, marks=SLOW),
    pytest.param("genomic_cpdata", 0, marks=SLOW),
    pytest.param("genomic_cpdata", 1, marks=SLOW),
]


def stated(folder, case):
    """The model's keys, without any matrix."""
    model = {
        "data": next(folder.glob("data.csv*")),
        "traits": case["traits"],
        "fixed": [{"traits": [trait], **own} for trait, own in case["fixed"].items()],
        "inbreeding": bool(case["inbreeding"]),
        "selfing": folder.name == "douglas_hard",  # a fir may be both a father and a mother
        "random": [],
    } | {key: case[key] for key in ("weight", "residual_structure") if key in case}
    for effect in case["random"]:
        section = {
            "columns": [effect["terms"][0]["column"]],
            "regressors": [term.get("covariate", "1") for term in effect["terms"]],
            "structure": effect.get("structure", "unstructured"),
        }
        if effect["kind"] == "independent":
            model["random"].append(section | {"name": effect["name"]})
        elif effect["kind"] == "pedigree":
            model |= {"genetic": section, "pedigree": folder / "pedigree.csv"}
        else:
            genomic = {"genotypes": folder / "genotypes.csv.gz", "blend": 0}
            model |= {"genetic": section, "genomic": genomic}
    return model


def pairs(variances, matrices, column):
    """Ours and theirs, for each entry of one triangle that is not 0 by its structure."""
    rows = variances.select("effect", "row", "column", column).rows()
    assert len(rows) == sum(np.count_nonzero(np.tril(each)) for each in matrices.values())
    return np.array([(ours, matrices[name][i - 1][j - 1]) for name, i, j, ours in rows]).T


@pytest.mark.filterwarnings("ignore::mace.InputWarning")
@pytest.mark.parametrize(("name", "number"), CASES)
def test_published_estimates(outside, name, number):
    folder = outside / "reml" / name
    case = json.loads((folder / "expected.json").read_text(encoding="utf-8"))["models"][number]
    result = mace.reml(stated(folder, case))
    # What the source does not print comes from an independent dense REML.
    expected = case["check"] | case["published"]
    assert result.run["method"] == "exact" and not result.variances["mark"].count()
    ours, theirs = pairs(result.variances, expected["covariances"], "estimate")
    assert ours == pytest.approx(theirs, rel=1e-3)
    if "standard_errors" in expected:
        ours, theirs = pairs(result.variances, expected["standard_errors"], "standard_error")
        assert ours == pytest.approx(theirs, rel=0.05)
        likelihood = -expected["minus2logL_with_constant"] / 2
        assert result.run["log_likelihood"] == pytest.approx(likelihood, abs=0.01)
        assert result.run["aic"] == pytest.approx(2 * len(ours) - 2 * likelihood, abs=0.02)
    for key in expected.keys() & {"h2", "heritability", "genetic_correlation"}:
        ratio = "correlation" if "correlation" in key else "heritability"
        found = result.ratios.filter(ratio=ratio, effect="genetic")
        assert found["estimate"].item() == pytest.approx(expected[key], rel=1e-3)
        assert found["standard_error"].item() == pytest.approx(expected[f"{key}_se"], rel=0.05)


def test_the_repeatability_of_holsteins_is_that_of_lme4(outside):
    model = {
        "pedigree": outside / "holstein" / "pedigree_cows.csv",
        "data": outside / "holstein" / "milk.csv",
        "traits": ["milk"],
        "fixed": {"classes": ["herd", "lact"]},
        "genetic": {"columns": ["id"]},
        "random": [{"column": "id"}],
    }
    result, lme4 = mace.reml(model), np.array([1.1186, 4.4808, 10.3983])
    assert result.variances["estimate"].to_numpy() == pytest.approx(1e6 * lme4, rel=1e-3)
    repeatability = result.ratios.filter(ratio="repeatability")["estimate"].item()
    assert repeatability == pytest.approx(lme4[:2].sum() / lme4.sum(), rel=1e-3)
