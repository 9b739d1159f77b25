"""Deregression undoes a country's own evaluation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mace
from mace.inputs.international import read_inputs
from mace.international.within import national_proofs
from mace.options.international import Options
from mace.options.reading import DataReading
from mace.phases import Phases
from tests.reference.international import gls, random_case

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
