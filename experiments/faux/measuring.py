"""Measuring the paper's tables and figures on a simulated herdbook, and on real pedigrees."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import lapack

from experiments import solvers
from experiments.faux import coefficients
from experiments.faux.cases import (
    Case,
    deepest,
    draw,
    herdbook,
    relative_error,
    simulated,
    squared_error,
)
from experiments.faux.published import EXAMPLE, GAIN_OF_B, TABLE_3, TABLE_6
from experiments.faux.published_algorithms import (
    count_entries,
    count_work,
    time_inverses,
    time_patterns,
)
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements, pedigree_name, replicates
from experiments.timing import timed
from factor import relationship
from factor.relationship.parents import generations
from factor.relationship.recursion import PROCEDURES, choose_procedures, recurse
from mace.files.pedigree import read_pedigree
from mace.reports.pedigree import completeness
from ordering.kernel import Array

POPULATION = 1
QUICK_SCALE = 0.1
FULL = "all"
BATCHED = {"recursive": (0, FULL), "pattern": (0, 1, 2, 5, FULL)}  # generations, by method
# Selected animals, and the repetitions that an hour allows. The first has A22 in the cache.
REPEATS = {1_500: 5, 4_000: 5, 8_000: 1, 12_000: 1}
CUT_SHORT = 4_000, (0, 1, 2, 5)  # the size that is also timed on fewer generations, and those
JUDGED_DEPTHS = 10, 14
# Two things that the paper does not report, each changed alone. Table 3's counts stay as they are.
VARIANTS = {"younger sires": {"oldest_sire": 9.0}, "young founders": {"young_founders": 3.0}}
REAL_SELECTED = 2000


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    scale, seed = 1.0 if measurements.paper_scale else QUICK_SCALE, measurements.seed
    row = measurements.row

    def on(size: int, key: str, measure: Any, *arguments: Any) -> None:
        row(key, lambda: measure(simulated(scale, seed, size), *arguments))

    row("example", solve_example)
    row("table 3", describe_herdbook, scale, seed)
    for size in TABLE_6:
        on(size, f"sparsity | {size}", _sparsity)
        on(size, f"work | {size}", count_work)
    for size in GAIN_OF_B:
        on(size, f"depth | {size}", _depth)
        on(size, f"published pattern | {size}", time_patterns)
        on(size, f"entries | {size}", count_entries)
        for method, depths in BATCHED.items():
            for depth in depths:
                on(size, f"time | {size} | {method} | {depth}", _batched, method, depth)
        on(size, f"race | {size}", _race)
    for size, repeats in REPEATS.items():
        on(size, f"published | {size} | {FULL}", time_inverses, None, repeats)
    for depth in CUT_SHORT[1]:
        on(CUT_SHORT[0], f"published | {CUT_SHORT[0]} | {depth}", time_inverses, depth, 1)
    on(max(TABLE_6), "operator", lambda case: isolated(_operator, *case))
    for number in replicates():
        row(f"further | {number}", _replicate, scale, seed + number)
    for name, variant in VARIANTS.items():
        row(f"variant | {name}", partial(_replicate, scale, seed, **variant))
    for path in pedigrees:
        row(f"real | {pedigree_name(path)}", _real, path, seed)
    coefficients.measure(measurements, pedigrees)


def solve_example() -> dict[str, Any]:
    sire, dam, status = np.array(list(EXAMPLE.values())).T
    case = sire - 1, dam - 1, np.flatnonzero(status)
    return {
        "a22": relationship.a22(*case).tolist(),
        "t_inverse": relationship.a22_recursion(*case, "faux-b").t_inverse.tolist(),
        "pattern": relationship.a22_pattern(*case, "faux").toarray().tolist(),
    }


def describe_herdbook(scale: float, seed: int) -> dict[str, float]:
    book = herdbook(scale, seed)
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
    exact = relationship.a22_inverse(*case)
    relationship.a22_pattern(*case[:2], case[2][:2])
    row: dict[str, list[float]] = {"extracted": [], "pattern_seconds": [], "norm": []}
    for depth in range(deepest(case) + 1):
        part = relationship.extract(*case, depth)
        row["extracted"].append(len(part.kept))
        row["pattern_seconds"].append(timed(partial(relationship.a22_pattern, *part[:3]))[0])
        row["norm"].append(squared_error(relationship.a22_inverse(*part[:3]), exact))
    return row


def _replicate(scale: float, seed: int, **variant: float) -> dict[str, Any]:
    """What the claims need of a further herdbook. Only the smallest size is inverted."""
    cases = {size: simulated(scale, seed, size, **variant) for size in TABLE_6}
    row: dict[str, Any] = {}
    for size, case in cases.items():
        sparsity = _sparsity(case)
        del sparsity["procedures_along"]
        row |= {f"sparsity | {size}": sparsity, f"work | {size}": count_work(case)}
    case = cases[min(cases)]
    exact = relationship.a22_inverse(*case)
    for depth in JUDGED_DEPTHS:
        part = relationship.extract(*case, depth)
        norm = squared_error(relationship.a22_inverse(*part[:3]), exact)
        row[f"depth | {depth}"] = {"extracted": len(part.kept), "norm": norm}
    return row


def _batched(case: Case, method: Any, depth: int | str) -> dict[str, float]:
    """As in the paper, A22 is ready, and B's time includes its pattern."""
    part = relationship.extract(*case, depth if isinstance(depth, int) else None)[:3]
    relationship.a22_recursion(*part[:2], part[2][:300], method)
    seconds, result = timed(partial(recurse, relationship.a22(*part), part, method))
    error = relative_error(result.inverse, relationship.a22_inverse(*part))
    return {"seconds": seconds, "error": error}


def _race(case: Case) -> dict[str, float]:
    solvers.warm_up()
    relationship.a22_inverse(*case[:2], case[2][:300])
    ours, inverse = timed(partial(relationship.a22_inverse, *case))
    forming, a22 = timed(partial(relationship.a22, *case))
    factoring, _ = timed(partial(lapack.dpotrf, a22.T, overwrite_a=True, clean=False))
    inverting, _ = timed(partial(lapack.dpotri, a22.T, overwrite_c=True))
    return {
        "schur": ours,
        "a22": forming,
        "lapack": factoring + inverting,
        "error": relative_error(inverse, a22),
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
    case = draw(sire, dam, pool, min(REAL_SELECTED, (len(pool) + 1) // 2), seed)
    return {"animals": len(named), **_sparsity(case), "depth": _depth(case)}
