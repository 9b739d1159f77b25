"""Long work goes in steps, which change no result; and METIS may be missing."""

import sys

import networkx
import numpy as np
import pytest

import mace
import ordering
from experiments.systems import grid
from factor import relationship
from factor.relationship import coefficients
from ordering import quotient, search
from ordering.progress import listening
from tests.reference.relationship import random_parents, tabular

GRID = networkx.to_scipy_sparse_array(networkx.grid_2d_graph(20, 20))


@pytest.mark.parametrize("method", ["amd", "minfill"])
def test_an_ordering_in_steps(monkeypatch, method):
    whole, shares = ordering.order(GRID, method), []
    monkeypatch.setattr(quotient, "_LINKS_AT_ONCE", 50)
    with listening(shares.append):
        assert (ordering.order(GRID, method).permutation == whole.permutation).all()
    assert len(shares) > 20 and 0 < shares[0] < shares[1] < 1


@pytest.mark.parametrize("threads", [1, 3])
def test_inbreeding_in_steps(monkeypatch, threads):
    parents, shares = random_parents(np.random.default_rng(0), 600, reach=300), []
    monkeypatch.setattr(coefficients, "_VISITS_AT_ONCE", 1)
    monkeypatch.setattr(coefficients, "_WORTH_THREADS", 0)
    monkeypatch.setattr(coefficients, "thread_count", lambda: threads)
    with listening(shares.append):
        coefficient = relationship.inbreeding(*parents)
    np.testing.assert_allclose(coefficient, np.diag(tabular(*parents)) - 1, atol=1e-14)
    assert len(shares) > 3 and shares == sorted(shares)


def test_metis_takes_a_numpy_integer_as_its_seed(tmp_path):
    plans = (ordering.order(GRID, "metis", seed=seed) for seed in (3, np.int64(3)))
    assert np.array_equal(*(each.permutation for each in plans))
    mace.order(GRID, methods=["metis"], seed=np.int32(3), out=tmp_path)
    assert '"seed": 3,' in (tmp_path / "orderings.json").read_text()


def test_all_but_metis_works_without_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr(search, "_WORTH_DISSECTING", 0)
    assert ordering.order(grid(16, 0).matrix).method == "multisection"
    assert mace.order(GRID)["ordering"].to_list() == ["natural", "mmd", "amd", "minfill"]
    with pytest.raises(mace.InputError, match="install the extra metis"):
        mace.solve("pedigree", "proofs", "parameters", ordering="metis")
