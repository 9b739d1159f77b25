"""Measuring the paper's tables and figures on a simulated herdbook, and on real pedigrees."""

import time
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import lapack

from experiments import solvers
from experiments.faux import coefficients
from experiments.faux.published import EXAMPLE, GAIN_OF_B, TABLE_3, TABLE_6
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from factor import relationship
from factor.relationship.extraction import distances
from factor.relationship.parents import generations
from factor.relationship.recursion import PROCEDURES, choose_procedures, recurse
from mace.files.pedigree import read_pedigree
from mace.reports.pedigree import completeness
from mace.simulation.herdbook import simulate_herdbook
from ordering.kernel import Array

QUICK_SCALE = 0.1
FULL = "all"
TIMED = {"recursive": (0, FULL), "pattern": (0, 1, 2, 5, FULL)}  # generations, by algorithm
REAL_SELECTED = 2000
Case = tuple[Array, Array, Array]  # sire, dam, selected

_herdbook = lru_cache(maxsize=1)(simulate_herdbook)


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    scale, seed, row = (
        1.0 if measurements.paper_scale else QUICK_SCALE,
        measurements.seed,
        measurements.row,
    )

    def case(selected: int) -> Case:
        book = _herdbook(scale, seed)
        return _draw(
            book.sire, book.dam, np.flatnonzero(book.period == 3), round(scale * selected), seed
        )

    row("example", solve_example)
    row("table 3", describe_herdbook, scale, seed)
    for size in TABLE_6:
        row(f"sparsity | {size}", lambda size=size: _sparsity(case(size)))
    for size in GAIN_OF_B:
        row(f"depth | {size}", lambda size=size: _depth(case(size)))
        for method, depths in TIMED.items():
            for depth in depths:
                row(
                    f"time | {size} | {method} | {depth}",
                    lambda *a, size=size: _algorithm(case(size), *a),
                    method,
                    depth,
                )
        row(f"race | {size}", lambda size=size: _race(case(size)))
    row("operator", lambda: isolated(_operator, *case(max(TABLE_6))))
    for path in pedigrees:
        row(f"real | {path.parent.name}/{path.name}", _real, path, seed)
    coefficients.measure(measurements, pedigrees)


def _draw(sire: Array, dam: Array, pool: Array, count: int, seed: int) -> Case:
    return (
        sire,
        dam,
        np.sort(np.random.default_rng([seed, count]).choice(pool, count, replace=False)),
    )


def solve_example() -> dict[str, Any]:
    sire, dam, status = np.array(list(EXAMPLE.values())).T
    case = sire - 1, dam - 1, np.flatnonzero(status)
    return {
        "a22": relationship.a22(*case).tolist(),
        "t_inverse": relationship.a22_recursion(*case).t_inverse.tolist(),
        "pattern": relationship.a22_pattern(*case).toarray().tolist(),
    }


def describe_herdbook(scale: float, seed: int) -> dict[str, float]:
    book = _herdbook(scale, seed)
    depth, born = generations(book.sire, book.dam), np.bincount(book.period)
    figures = [
        *(len(depth), (~book.male).sum(), book.male.sum(), *born, depth.max()),
        *(np.bincount(book.period, depth) / born),
        *completeness(book.sire, book.dam).values(),
    ]
    return dict(zip(TABLE_3, map(float, figures), strict=True))


def _sparsity(case: Case) -> dict[str, Any]:
    counts = relationship.a22_pattern_counts(*case)
    n, procedure = len(counts), choose_procedures(counts)
    along = [
        np.bincount(part, minlength=3) / len(part) for part in np.array_split(procedure, min(n, 50))
    ]
    return {
        "selected": n,
        "extracted": len(relationship.extract(*case).kept),
        "contributors": counts.mean() - 1,
        "sparsity": 1 - (counts.sum() - n) / max(1, n * (n - 1) / 2),
        "procedures": dict(zip(PROCEDURES, np.bincount(procedure, minlength=3) / n, strict=True)),
        "procedures_along": np.round(along, 3).tolist(),
    }


def _depth(case: Case) -> dict[str, list[float]]:
    """For each number of generations: the animals, the pattern's time, and the paper's norm N."""
    distance = distances(*case)
    real = relationship.a22_inverse(*case).ravel()
    relationship.a22_pattern(*case[:2], case[2][:2])
    row: dict[str, list[float]] = {"extracted": [], "pattern_seconds": [], "norm": []}
    for depth in range(distance[distance <= len(distance)].max() + 1):
        part = relationship.extract(*case, depth)
        row["extracted"].append(len(part.kept))
        row["pattern_seconds"].append(_timed(partial(relationship.a22_pattern, *part[:3]))[0])
        error = relationship.a22_inverse(*part[:3]).ravel()
        error -= real
        row["norm"].append(float(np.einsum("i,i", error, error) / np.einsum("i,i", real, real)))
    return row


def _timed(work: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def _error(inverse: Array, exact: Array) -> float:
    """The largest difference in the lower triangle, relative to the largest entry."""
    worst = max(abs(inverse[i, : i + 1] - exact[i, : i + 1]).max() for i in range(len(exact)))
    return float(worst / np.diag(exact).max())


def _algorithm(case: Case, method: Any, depth: int | str) -> dict[str, float]:
    """As in the paper, A22 is ready, and B's time includes its pattern."""
    part = relationship.extract(*case, depth if isinstance(depth, int) else None)[:3]
    relationship.a22_recursion(*part[:2], part[2][:300], method)
    a22 = relationship.a22(*part)
    seconds, result = _timed(
        lambda: recurse(a22, relationship.a22_pattern(*part) if method == "pattern" else None)
    )
    return {"seconds": seconds, "error": _error(result.inverse, relationship.a22_inverse(*part))}


def _race(case: Case) -> dict[str, float]:
    solvers.warm_up()
    relationship.a22_inverse(*case[:2], case[2][:300])
    ours, inverse = _timed(partial(relationship.a22_inverse, *case))
    forming, a22 = _timed(partial(relationship.a22, *case))
    factoring, _ = _timed(partial(lapack.dpotrf, a22.T, overwrite_a=True, clean=False))
    inverting, _ = _timed(partial(lapack.dpotri, a22.T, overwrite_c=True))
    return {
        "schur": ours,
        "a22": forming,
        "lapack": factoring + inverting,
        "error": _error(inverse, a22),
    }


def _operator(watch: Stopwatch, sire: Array, dam: Array, selected: Array) -> dict[str, Any]:
    solvers.warm_up()
    relationship.a22_inverse_operator(sire, dam, selected[:300]).diagonal()
    x = np.random.default_rng(0).standard_normal(len(selected))
    with watch("set-up"):
        operator = relationship.a22_inverse_operator(sire, dam, selected)
    with watch("product"):
        y = operator @ x
    with watch("diagonal"):
        operator.diagonal()
    restored = relationship.a_operator(sire, dam, selected, selected) @ y
    return {"selected": len(selected), "error": float(abs(restored - x).max() / abs(x).max())}


def _real(path: Path, seed: int) -> dict[str, Any]:
    """Select at random from the third of the animals that have the most generations."""
    pedigree = read_pedigree(path)
    order = np.argsort(generations(*pedigree.parents), kind="stable")
    sire, dam = np.append(np.argsort(order), -1)[pedigree.parents[:, order]]
    named = np.flatnonzero(pedigree.ids.is_not_null().to_numpy()[order])
    pool = named[2 * len(named) // 3 :]
    case = _draw(sire, dam, pool, min(REAL_SELECTED, (len(pool) + 1) // 2), seed)
    return {"animals": len(named), **_sparsity(case), "depth": _depth(case)}
