import numpy as np
import pytest

import mace
from tests.reference.international import gls, in_order, random_case


@pytest.fixture(scope="module")
def simulated():
    data = mace.simulate("fikse-small", scale=0.03)
    return data.pedigree, data.proofs, data.parameters


@pytest.mark.parametrize("groups", ["random", "fixed"])
@pytest.mark.parametrize("reduce", ["none", "klei", "klei+ms+dam"])
def test_listed_animals_get_their_exact_pev(reduce, groups):
    case, chosen = random_case(4, n=250, grouped=1.0, reach=100), [3, 17, 120, 248, 249]
    options = {"reduce": reduce, "groups": groups, "animals": [f"a{i}" for i in chosen]}
    result = mace.solve(*case.frames(), reliability="exact", **options)
    expected = gls(case, fixed=groups == "fixed")
    assert result.pev["animal"].to_list() == options["animals"]
    np.testing.assert_allclose(in_order(result.pev), expected.pev[chosen], rtol=1e-8)
    reliability = 1 - expected.random_pev / expected.variance
    np.testing.assert_allclose(in_order(result.reliability), reliability[chosen], atol=1e-8)
    np.testing.assert_allclose(
        in_order(mace.solve(*case.frames(), reliability="exact", reduce=reduce, groups=groups).pev),
        expected.pev,
        rtol=1e-8,
    )


@pytest.mark.parametrize("groups", ["random", "fixed"])
def test_sampled_pev_is_within_two_percent_and_its_standard_error_is_honest(simulated, groups):
    exact, fast = (mace.solve(*simulated, reliability=r, groups=groups) for r in ("exact", "fast"))
    truth, estimate, se = (t.drop("animal").to_numpy() for t in (exact.pev, fast.pev, fast.pev_se))
    sampled = se > 0
    assert 0.1 < sampled.mean() < 0.95
    assert fast.run["sampling"]["samples"] >= 256
    np.testing.assert_allclose(estimate[~sampled], truth[~sampled], rtol=1e-8)
    assert np.mean(abs(estimate / truth - 1)[sampled]) < 0.02
    assert 0.5 < np.sqrt(np.mean(((estimate - truth)[sampled] / se[sampled]) ** 2)) < 1.6
    assert abs((fast.reliability[:, 1:] - exact.reliability[:, 1:]).to_numpy()).mean() < 0.01


def test_a_bull_with_a_record_is_never_sampled_in_that_country(simulated):
    se = mace.solve(*simulated, reliability="fast").pev_se
    recorded = se.unpivot(index="animal", variable_name="country").join(
        simulated[1], on=["animal", "country"]
    )
    assert len(recorded) == len(simulated[1])
    assert (recorded["value"] == 0).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a5\na2\n", ["a5", "a2"]), ("animal\na5\n", ["a5"]), ("ID,note\na5,x\n", ["a5"])],
)
def test_the_list_of_animals_may_have_a_header(tmp_path, text, expected):
    (tmp_path / "list.txt").write_text(text)
    result = mace.solve(
        *random_case(0).frames(), reliability="exact", animals=tmp_path / "list.txt"
    )
    assert result.reliability["animal"].to_list() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a5\nzz\n", "line 2: animal 'zz' is not in the pedigree"),
        ("a5\n\na5\n", "line 3: animal 'a5' is repeated"),
        ("", "is empty"),
    ],
)
def test_a_wrong_list_of_animals_is_refused(tmp_path, text, message):
    (tmp_path / "list.txt").write_text(text)
    with pytest.raises(mace.InputError, match=message):
        mace.solve(*random_case(0).frames(), reliability="exact", animals=tmp_path / "list.txt")
