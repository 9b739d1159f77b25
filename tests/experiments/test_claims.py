from math import inf, nan

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mace
from experiments.claims import Bound, Cause, Claim, Ratio, Runs, Unreported, spread, tally
from experiments.index import write_index
from experiments.records import Rows


@pytest.mark.parametrize(
    ("paper", "values", "verdict"),
    [
        (Ratio(2), [1.5, 2.3, 9], "reproduced"),
        (Ratio(2), [0.9, 2, 2], "partly"),  # one population has the opposite effect
        (Ratio(2), [2.5], "partly"),
        (Ratio(2, is_gain=True), [2.5], "exceeded"),
        (Ratio(2, is_gain=True), [0.9, 3, 3], "partly"),
        (Ratio(2), [1.6], "partly"),
        (Ratio(2), [1.15], "not reproduced"),
        (Ratio(2), [0.5], "not reproduced"),
        (Ratio(0.97), [0.93], "reproduced"),
        (Ratio(0.97), [1.001], "not reproduced"),
        (Ratio(2), [2, inf, inf], "partly"),
        (Ratio(2), [nan, nan, 2], "not reproduced"),
        (Bound(least=0.99), [0.99, 1], "reproduced"),
        (Bound(most=45), [40, inf], "partly"),
        (Bound(2, 3), [1, 4, nan], "not reproduced"),
    ],
)
def test_the_rule(paper, values, verdict):
    assert paper.verdict(values) == verdict


@given(st.floats(1.01, 9), st.lists(st.floats(0.1, 10), min_size=1, max_size=5), st.booleans())
def test_a_verdict_does_not_depend_on_which_way_up_the_ratio_is(paper, values, is_gain):
    inverted = Ratio(1 / paper, is_gain).verdict([1 / value for value in values])
    nudged = {
        Ratio(paper, is_gain).verdict([v * e for v in values]) for e in (1 - 1e-9, 1, 1 + 1e-9)
    }
    assert inverted in nudged


def runs(values, size="small"):
    return Runs(lambda: Rows()["lacking"] if values is None else values, size, (size,))


@pytest.mark.parametrize(
    ("large", "judged"),
    [
        (2.1, ("reproduced", "2.10", "full, and small", ("full", "small"))),
        (1.5, ("partly", "1.50", "full", ("full",))),
        (None, ("reproduced", "2.00 (1.90 to 2.20)", "small", ("small",))),
    ],
)
def test_the_large_run_decides(large, judged):
    assert Claim("", "", "", Ratio(2), runs([1.9, 2, 2.2]), runs(large, "full")).judged() == judged


@pytest.mark.parametrize(
    ("paper", "choices", "verdict"),
    [
        (Ratio(2), [1, 2], "not determined"),
        (Bound(0.95, 1.05), [0.8, 1.3], "not determined"),  # some choice between them would keep it
        (Ratio(2), [1.5, 2], "reproduced"),
        (Ratio(2), [1, 1.5], "reproduced"),
        (Ratio(2), None, "reproduced"),
    ],
)
def test_a_claim_is_not_determined_if_our_choices_span_both_verdicts(paper, choices, verdict):
    open_ = Unreported("the mean", runs(choices), lambda: Cause(""))
    assert Claim("", "", "", paper, runs([2]), unreported=open_).verdict == verdict


def test_calibrated_and_unmeasured_claims_count_as_no_reproduction():
    claims = [
        Claim("", "", "", Ratio(2), runs([2])),
        Claim("", "", "", Ratio(2), runs([2]), calibrated=True),
        Claim("", "", "", Ratio(2), runs(None)),
    ]
    assert tally(claims) == "Of 3 claims, 1 is reproduced, 1 is calibrated and 1 is not measured."


def test_a_spread_shows_the_runs_that_did_not_converge():
    assert spread([3, 1, nan], ".0f") == "3 (1 to no convergence)"
    assert spread([2, 2.001]) == "2.00"


def test_a_users_own_index_is_not_written_over(tmp_path):
    (tmp_path / "index.md").write_text("mine")
    with pytest.warns(mace.InputWarning, match="not ours"):
        assert write_index(tmp_path, {}) is None
    assert (tmp_path / "index.md").read_text() == "mine"
