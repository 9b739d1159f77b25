"""A run of REML that was killed goes on from its last round."""

import json

import numpy as np
import pytest

from tests.mace.mixed.fits import (
    entries,
    fitted,
    on_random_models,
    replicates,
    rms,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mace.InputWarning")]


class Journal:
    """It keeps JSON, as a file would, and can stand for a run that is killed after a round."""

    def __init__(self):
        self.kept, self.last_round = {}, None

    def earlier(self, key):
        return json.loads(self.kept.get(key, "[]"))

    def keep(self, key, rounds):
        self.kept[key] = json.dumps(rounds, allow_nan=False)
        if rounds[-1]["round"] == self.last_round:
            raise KeyboardInterrupt


def assert_resumes(problem, whole, **options):
    journal = Journal()
    journal.last_round = stop = max(1, whole.rounds[-1]["round"] // 2)
    with pytest.raises(KeyboardInterrupt):
        problem.estimate(journal=journal, **options)
    journal.last_round = None
    resumed = problem.estimate(journal=journal, **options)
    assert resumed.converged and resumed.resumed_after == stop
    # A sampled run stops within a share of its noise, which is 0.125 standard errors.
    value, error, *_ = whole.derived(entries)
    apart = ((entries(resumed.matrices) - value) / error)[error > 0]
    assert rms(apart) < (0.04 if whole.samples else 1e-3)
    assert (entries(resumed.marks) == entries(whole.marks)).all()


@on_random_models(quick=np.s_[::8])
def test_a_killed_run_resumes_to_the_same_result(kind, seed):
    assert_resumes(*fitted(seed, kind))


@on_random_models(quick=np.s_[1::9])
def test_a_killed_sampled_run_resumes_to_the_same_result(kind, seed):
    problem, _ = fitted(seed, kind)
    assert_resumes(problem, problem.estimate(method="sampled"), method="sampled")


@pytest.mark.parametrize("kind", ["pedigree", "MACE"])
def test_the_rounds_of_other_records_are_not_resumed(kind):
    problem, journal = fitted(0, kind)[0], Journal()
    assert not problem.estimate(journal=journal, max_rounds=1).converged
    assert next(replicates(problem)).estimate(journal=journal, max_rounds=1).resumed_after == 0
    assert problem.estimate(journal=journal, max_rounds=1).resumed_after == 1
