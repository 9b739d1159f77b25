"""The orderings of the study. Its MMD is Liu's as published, which sets no dense row aside."""

from dataclasses import replace
from typing import Any

from scipy import sparse

import ordering
from experiments.timing import timed
from ordering.graph import as_graph
from ordering.mmd import plain_mmd

PICTURED = ("natural", "mmd", "amd", "metis", "metis-tuned", "minfill")


def plan_for(matrix: sparse.csr_array, method: Any) -> ordering.Plan:
    if method != "mmd":
        return ordering.order(matrix, method)
    seconds, plan = timed(lambda: ordering.order(matrix, plain_mmd(as_graph(matrix))))
    return replace(plan, method=method, seconds=seconds)


def sizes(matrix: sparse.csr_array, method: Any) -> dict[str, float]:
    """What an ordering tells without the factorisation."""
    plan = plan_for(matrix, method)
    return {
        "rank": matrix.shape[0],
        "upper_nonzeros": sparse.triu(matrix).nnz,
        "factor_nonzeros": plan.factor_nonzeros,
        "flops": plan.flops,
    }
