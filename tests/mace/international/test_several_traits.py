"""MACE with correlated residuals among a country's traits, against dense twins and the truth."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

import mace
from mace.inputs.international import read_inputs
from mace.international.within import national_proofs
from mace.options.international import Options
from mace.options.reading import DataReading
from mace.phases import Phases
from tests.mace.international.test_international import HIS_RULES, REDUCTIONS, assert_proofs
from tests.reference.international import (
    gls,
    group_shares,
    in_order,
    random_case,
    relationships,
)

PARTNERS = [[0, 2, 4], [1], [3, 5]]  # the traits of three countries, which do not lie side by side


def shared_case(seed, n=60, partners=PARTNERS, **more):
    case, rng = (
        random_case(seed, n, max(map(max, partners)) + 1, **more),
        np.random.default_rng(seed),
    )
    case.shared = np.eye(len(case.sd))
    for own in partners:
        draws = rng.normal(size=(len(own), 8)) + rng.choice([-1, 1], (len(own), 1)) * rng.normal(
            size=8
        )
        case.shared[np.ix_(own, own)] = np.corrcoef(draws)
    case.keep(rng.permutation(len(case.edc)))
    return case


def table(case):
    names = [f"K{k}" for k in range(len(case.sd))]
    return pl.DataFrame({"country": names} | dict(zip(names, case.shared, strict=True)))


def solved(case, **options):
    return mace.solve(*case.frames(), residual_correlations=table(case), **options)


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize("reduce", REDUCTIONS + HIS_RULES)
def test_every_reduction_and_solver_equals_gls(reduce, solver):
    case = shared_case(len(reduce), 100)
    expected = gls(case)
    assert_proofs(solved(case, reduce=reduce, solver=solver), case, expected)
    assert abs((gls(replace(case, shared=None)).proofs - expected.proofs) / case.sd).max() > 0.01


@given(
    st.builds(shared_case, st.integers(0, 10**6), st.integers(1, 50), groups=st.integers(0, 4)),
    st.sampled_from(REDUCTIONS + HIS_RULES),
    st.sampled_from([{}, {"fixed": True}, {"ridge": 0.5}]),
)
def test_awkward_pedigrees_have_the_dense_proofs_and_errors(case, reduce, groups):
    options = {"groups": "fixed"} if "fixed" in groups else {"group_ridge": groups.get("ridge")}
    result = solved(case, reduce=reduce, reliability="exact", **options)
    expected = gls(case, **groups)
    error = abs(in_order(result.international) - expected.proofs) / case.sd
    assert error[expected.estimable].max() < 1e-8 * max(1, abs(expected.proofs / case.sd).max())
    pev = np.where(expected.estimable, expected.pev, np.nan)
    np.testing.assert_allclose(in_order(result.pev), pev, rtol=1e-6)


@pytest.mark.parametrize("reliability", ["fast", "sampled"])
def test_sampled_errors_lie_within_their_standard_errors(reliability):
    case = shared_case(1, 250)
    result = solved(case, reliability=reliability, reliability_without_groups=True)
    error = in_order(result.pev) - (pev := gls(case).pev)
    assert (abs(error) < 5.5 * in_order(result.pev_se) + 1e-7 * pev).all()
    assert abs((error / pev).mean()) < 0.03


@pytest.mark.parametrize("options", [{}, {"fixed": True}, {"ridge": 0.5}], ids=str)
def test_deregression_undoes_each_countrys_evaluation_of_its_traits(options):
    case = shared_case(2, 80)
    apart = linalg.block_diag(*(np.ones((len(own),) * 2) for own in PARTNERS))
    apart = apart[np.ix_(*[np.argsort(np.concatenate(PARTNERS))] * 2)]
    alone = gls(replace(case, correlations=case.correlations * apart), **options)
    national = alone.proofs[case.animal, case.country]
    flags = {"groups": "fixed"} if "fixed" in options else {"group_ridge": options.get("ridge")}
    result = solved(replace(case, drp=national), deregress=True, **flags)
    assert (
        abs((result.deregressed["drp"] - case.drp).to_numpy() / case.sd[case.country]).max() < 1e-7
    )
    sources = dict(zip(("pedigree", "proofs", "parameters"), case.frames(), strict=True))
    sources["residual_correlations"] = table(case)
    model = read_inputs(sources, Options(**flags), DataReading(), Phases(None)).model
    assert abs((national_proofs(model) - national) / case.sd[case.country]).max() < 1e-8


def test_no_correlation_is_the_usual_model_and_a_file_may_name_only_some_countries():
    case = shared_case(3, partners=[[0], [1, 3], [2]])
    some = table(case)[[3, 1]].select("country", "K1", "K3")
    assert_proofs(mace.solve(*case.frames(), residual_correlations=some), case, gls(case))
    case.shared = np.eye(4)
    plain = in_order(mace.solve(*case.frames(), deregress=True).international)
    np.testing.assert_allclose(in_order(solved(case, deregress=True).international), plain, 1e-9)


def test_traits_come_from_one_table_and_lower_may_be_better():
    case = shared_case(4, partners=[[0, 1], [2, 3]])
    names = dict(zip(["K0", "K1", "K2", "K3"], ["A:scs", "A:mas", "B:scs", "B:mas"], strict=True))
    pedigree, proofs, parameters = case.frames()
    parameters, shared = (
        each.rename(names).with_columns(pl.col("country").replace(names))
        for each in (parameters, table(case))
    )
    parts = pl.col("country").replace(names).str.split(":").list
    proofs = proofs.with_columns(country=parts.first(), trait=parts.last())
    proofs = proofs.with_columns(drp=pl.when(trait="scs").then(-pl.col("drp")).otherwise("drp"))
    info = pl.DataFrame(
        {
            "country": [*"AABBA"],
            "trait": ["scs", "mas", "scs", "mas", "mil"],
            "h2": [*(4 * case.sd**2 / (case.sd**2 + case.residual)), 0.3],
            "merit": ["T-", "T+", "T-", "T+", "T+"],
        }
    )
    proofs = pl.concat([proofs, proofs.head(5).with_columns(trait=pl.lit("mil"))])
    given = pedigree, proofs, parameters.drop("residual_variance")
    result = mace.solve(*given, trait_info=info, residual_correlations=shared)
    error = in_order(result.international) * [-1, 1, -1, 1] - gls(case).proofs
    assert abs(error / case.sd).max() < 1e-8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("K0,1,.9,-.9\nK1,.9,1,.9\nK2,-.9,.9,1", r"r.csv: the residual .* not pos.* K0, K1, K2$"),
        ("K0,1,,\nK1,.5,1,\nK2,,.5,1", "line 2: the correlation of K0 with K2 is missing.* 0 if"),
        ("K0,1,0,0\nK1,0,1,0\nK9,0,0,1", "line 4: country 'K9' is not in the parameters frame"),
        ("K0,1,0,0\nK1,0,1,0", "has a column K2, and no such row"),
        ("K0,1,2,0\nK1,2,1,0\nK2,0,0,1", "must lie between -1 and 1"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, message):
    (file := tmp_path / "r.csv").write_text(f"country,K0,K1,K2\n{text}\n")
    with pytest.raises(mace.InputError, match=message):
        mace.solve(*random_case(0).frames(), residual_correlations=file)


class DenseReml:
    """Its parameters are the lower triangle of G0, and then any free residual variances."""

    def __init__(self, case, free):
        shares, k = group_shares(case), len(case.sd)
        related = relationships(case, True) + shares @ shares.T
        self.case, self.free, self.lower = case, free, np.tril_indices(k)
        self.related, self.x = related[np.ix_(case.animal, case.animal)], np.eye(k)[case.country]

    def parameters(self, table):
        sd = table["sire_sd"].to_numpy()
        g = table.select(table["country"].to_list()).to_numpy() * np.outer(sd, sd)
        return np.append(g[self.lower], table["residual_variance"].to_numpy()[: 99 * self.free])

    def covariance(self, values):
        case, g = self.case, np.zeros((len(self.case.sd),) * 2)
        g[self.lower] = g.T[self.lower] = values[: len(self.lower[0])]
        residual = values[-len(g) :] if self.free else np.diag(g) * case.residual / case.sd**2
        return self.related * g[np.ix_(case.country, case.country)] + case.residuals(residual)

    def projection(self, values):
        inverse = np.linalg.inv(self.covariance(values))
        wx = inverse @ self.x
        return inverse - wx @ np.linalg.solve(self.x.T @ wx, wx.T), self.x.T @ wx

    def log_likelihood(self, values):
        (p, crossed), y = self.projection(values), self.case.drp
        logs = np.linalg.slogdet(self.covariance(values))[1] + np.linalg.slogdet(crossed)[1]
        return -(logs + y @ p @ y + (len(y) - len(crossed)) * np.log(2 * np.pi)) / 2

    def errors(self, values):
        """By the average information, with V differentiated numerically."""
        p, steps = self.projection(values)[0], 1e-6 * np.eye(len(values))
        slopes = [self.covariance(values + h) - self.covariance(values - h) for h in steps]
        working = np.array(slopes) @ (p @ self.case.drp) / 2e-6
        return np.sqrt(np.diag(np.linalg.inv(working @ p @ working.T / 2)))


def drawn_case(seed, n):
    """Most bulls of the first country have both its traits, and the records follow the model."""
    case, rng = random_case(seed, n, 3, reach=40), np.random.default_rng(seed)
    recorded = rng.random((n, 3)) < 0.5
    recorded[:, 1] = recorded[:, 0] ^ (rng.random(n) < 0.15)
    case.animal, case.country = np.nonzero(recorded)
    case.sd, case.residual = np.array([1.0, 2, 1.5]), np.array([12.0, 90, 30])
    case.correlations = np.array([[1, 0.4, 0.7], [0.4, 1, 0.3], [0.7, 0.3, 1]])
    case.shared = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    case.edc = np.exp(rng.uniform(1.5, 4.5, len(case.animal)))
    case.drp = np.zeros(len(case.edc))
    twin = DenseReml(case, free=False)
    root = np.linalg.cholesky(twin.covariance(twin.parameters(case.frames()[2])))
    case.drp = 5 + root @ rng.normal(size=len(root))
    return case


@pytest.mark.parametrize(
    ("reduce", "residual"), [("klei+ms+dam", "tied"), ("none", "tied"), ("klei+fikse-ms", "free")]
)
def test_reml_has_the_dense_likelihood_optimum_and_errors(reduce, residual):
    case = drawn_case(2, 130)
    options = {"residual_correlations": table(case), "reduce": reduce, "residual": residual}
    result, twin = mace.correlations(*case.frames(), **options), DenseReml(case, residual == "free")
    values = twin.parameters(result.parameters)
    assert result.run["log_likelihood"] == pytest.approx(twin.log_likelihood(values), abs=1e-6)
    errors = twin.errors(values)
    best = optimize.minimize(lambda z: -twin.log_likelihood(values + z * errors / 9), 0 * values)
    assert -best.fun < result.run["log_likelihood"] + 1e-4 and abs(best.x / 9).max() < 0.02
    of_sd = errors[[0, 2, 5]] / (2 * result.parameters["sire_sd"].to_numpy())
    np.testing.assert_allclose(result.standard_errors["sire_sd"], of_sd, rtol=1e-3)


@pytest.mark.slow
def test_sampled_reml_agrees_and_independent_residuals_would_inflate_the_correlation():
    case = drawn_case(2, 1500)
    exact, sampled = (
        mace.correlations(*case.frames(), residual_correlations=table(case), method=method)
        for method in ("exact", "sampled")
    )
    error = exact.standard_errors["K0"][1]
    assert abs(sampled.parameters["K0"][1] - exact.parameters["K0"][1]) < 0.5 * error
    assert sampled.standard_errors["K0"][1] == pytest.approx(error, rel=0.1)
    assert abs(exact.parameters["K0"][1] - 0.4) < 2.5 * error
    inflated = mace.correlations(*case.frames()).parameters["K0"][1]
    assert inflated > max(0.4, exact.parameters["K0"][1]) + 2 * error


def test_estimating_from_national_proofs_needs_the_national_covariances():
    case = drawn_case(1, 130)
    (pedigree, proofs, start), shared = case.frames(), {"residual_correlations": table(case)}
    deregressed = mace.solve(pedigree, proofs, start, deregress=True, **shared).deregressed
    expected = mace.correlations(pedigree, deregressed, start, **shared)
    with pytest.warns(mace.InputWarning, match="deregressed under the given"):
        result = mace.correlations(pedigree, proofs, start, deregress=True, **shared)
    assert result.run["log_likelihood"] == pytest.approx(expected.run["log_likelihood"])
    with pytest.raises(mace.InputError, match="'K0' is deregressed together with other traits"):
        mace.correlations(pedigree, proofs, start.drop("K0", "K1"), deregress=True, **shared)
