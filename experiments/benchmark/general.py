"""Matrices from other fields: factoring, solving and updating, against CHOLMOD and PARDISO."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, stats

import factor
from experiments import matrices, peers, solvers, systems
from experiments.benchmark import steps
from experiments.benchmark.steps import REPEATING, milliseconds
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from experiments.records import NotMeasured, Row, under
from experiments.report import Report
from experiments.solvers import OURS
from experiments.timing import shortest, timed
from mace.mixed.solving import relative_residual
from ordering.kernel import Array

SHARE = {"paper": 1.0, "quick": 0.02}  # of the equations of the systems that are not small
ROUNDS = 4
_PEERS = ("CHOLMOD", "PARDISO")
_COLUMNS, _EDGES = 32, 8
_STEPS = {"first": "First factor", "refactor": "Refactor", "solve": "One solve"}
_STEPS["solves"] = f"{_COLUMNS} solves"
_CHANGES = {"update": "Update", "downdate": "Downdate"}
_LEAST_LIMIT, _LIMIT_IN_OUR_TIMES = 3, 2.5  # for the first factor and `refactor` together
_Build = Callable[[], sparse.csr_array]


def _systems(share: float, seed: int) -> dict[str, _Build]:
    def of(count: int) -> int:
        return max(int(share * count), 12)

    levels = of(30_000), of(3000), 30
    return {
        "2-D mesh, small": partial(matrices.mesh, 400, 2, seed),
        "3-D mesh, small": partial(matrices.mesh, 300, 3, seed),
        "Crossed effects, small": partial(matrices.crossed_effects, (250, 40, 10), 2000, seed),
        "2-D mesh, medium": partial(matrices.mesh, of(10_000), 2, seed),
        "3-D mesh, medium": partial(matrices.mesh, of(5000), 3, seed),
        "2-D mesh": partial(matrices.mesh, of(250_000), 2, seed),
        "3-D mesh": partial(matrices.mesh, of(50_000), 3, seed),
        "Three unknowns a node": partial(matrices.coupled_mesh, of(12_000), 3, seed),
        "Chain": partial(matrices.chain, of(1_000_000)),
        "Space and time": partial(matrices.space_time, of(1500), 20, seed),
        "Crossed effects": partial(matrices.crossed_effects, levels, of(300_000), seed),
        "Normal equations": partial(matrices.normal_equations, of(30_000), seed),
    }


def measure(measurements: Measurements) -> None:
    scale = measurements.record["scale"]
    if names := [name for name in _PEERS if name in peers.installed()]:
        for name, build in _systems(SHARE[scale], measurements.seed).items():
            measurements.row(f"general | {name}", _compare, build, names, REPEATING[scale] / 2)


def _compare(build: _Build, names: list[str], seconds: float) -> dict[str, Row]:
    """All modes run once. Ours and the winners run again, so that no slow spell decides."""
    matrix = build()
    rhs = np.random.default_rng(0).standard_normal(matrix.shape[0])
    path = systems.store(systems.System(matrix, rhs))
    runs = {OURS: isolated(_ours, path, seconds, forked=True)}
    limit = max(_LEAST_LIMIT, _LIMIT_IN_OUR_TIMES * runs[OURS].get("total", 0))
    modes = {f"{name}, {mode}": (name, mode) for name in names for mode in peers.PEERS[name].modes}
    for label, mode in modes.items():
        runs[label] = isolated(_theirs, path, seconds, *mode, limit=limit, forked=True)
    for _ in range(ROUNDS - 1):
        winners = {_fastest(runs, step)[0] for step in _STEPS | _CHANGES if _peers_at(runs, step)}
        for label in (OURS, *sorted(winners)):
            again = isolated(
                _ours if label == OURS else _theirs,
                path,
                seconds,
                *modes.get(label, ()),
                forked=True,
            )
            for step in (_STEPS | _CHANGES).keys() & again.keys():
                runs[label][step] = min(runs[label][step], again[step])
    kept = {*_STEPS, *_CHANGES, "equations", "flops", "residual", "failed"}
    return {label: {key: run[key] for key in run if key in kept} for label, run in runs.items()}


def _ours(watch: Stopwatch, path: Path, seconds: float) -> Row:
    solvers.warm_up()
    factor.cholesky(np.eye(2)).update([1, 0]).solve(np.ones((2, _COLUMNS)))
    system = systems.load(path)
    with watch("repeating"):
        times, f = steps.ours(system.matrix, seconds)
    times |= _solves(f.solve, system, seconds, np.ascontiguousarray)
    edges = _edges(system.matrix)
    return times | _changes(lambda c, subtract: (f.downdate if subtract else f.update)(c), edges)


def _theirs(watch: Stopwatch, path: Path, seconds: float, name: str, mode: str) -> Row:
    system = systems.load(path)
    peer = steps.ready_peer(system.matrix, name, mode)
    with watch("repeating"):
        times = steps.theirs(peer, seconds)
    watch.stop_the_limit()
    times |= _solves(peer.solve, system, seconds, np.asfortranarray)
    if isinstance(peer, peers.Cholmod):
        times |= _changes(peer.change, [*map(peer.columns, _edges(system.matrix))])
    return times


def _solves(
    solve: Callable[[Array], Any],
    system: systems.System,
    seconds: float,
    laid_out: Callable[[Array], Array],
) -> Row:
    """Each solver gets the columns in the layout that it works in."""
    matrix, rhs = system
    columns = laid_out(np.random.default_rng(0).standard_normal((len(rhs), _COLUMNS)))
    solve(columns)  # memory that is new to the machine can cost more than the solves
    return {
        "solve": shortest(partial(solve, rhs), seconds / 2),
        "solves": shortest(partial(solve, columns), seconds / 2),
        "residual": relative_residual(matrix, solve(rhs), rhs),
    }


def _edges(matrix: sparse.csr_array) -> list[sparse.csc_array]:
    """Columns c that each join two equations which the matrix joins already."""
    below, shape = sparse.tril(matrix, -1, format="coo"), (matrix.shape[0], 1)
    chosen = np.random.default_rng(0).integers(0, below.nnz, _EDGES)
    pairs = zip(below.col[chosen], below.row[chosen], strict=True)
    return [sparse.csc_array(([0.5, -0.5], pair, [0, 2]), shape) for pair in pairs]


def _changes(change: Callable[[Any, bool], object], columns: list[Any]) -> Row:
    """The mean over the columns of the best of three times."""
    seconds = [
        [[timed(partial(change, c, subtract))[0] for subtract in (False, True)] for c in columns]
        for _ in range(3)
    ]
    return dict(zip(_CHANGES, np.min(seconds, axis=0).mean(axis=0).tolist(), strict=True))


def _peers_at(runs: dict[str, Row], step: str) -> dict[str, float]:
    return {label: run[step] for label, run in runs.items() if label != OURS and step in run}


def _fastest(runs: dict[str, Row], step: str) -> tuple[str, float]:
    """The peer with its mode, and its time over ours."""
    if not (times := _peers_at(runs, step)) or step not in runs[OURS]:
        raise NotMeasured
    best = min(times, key=times.__getitem__)
    return best, times[best] / runs[OURS][step]


def _ratios(report: Report, titles: dict[str, str]) -> dict[str, list[float]]:
    if not (rows := under(report.rows, "general")):
        raise NotMeasured
    return {
        title: [_fastest(runs, step)[1] for runs in rows.values()] for step, title in titles.items()
    }


def render(report: Report) -> None:
    rows, ratios = under(report.rows, "general"), _ratios(report, _STEPS)
    report.text(
        """These simulated matrices are of the kinds that other fields factor. The meshes join
        random points by Delaunay's rule, and that with three unknowns a node is 3-D. The chain is
        an autoregressive series, and "space and time" a smooth field on a 2-D mesh at 20 times. The
        crossed effects are a mean and three random classes, and the normal equations those of a
        sparse ridge regression. The first table has the time of the faster of CHOLMOD and PARDISO,
        each in its best mode for that step, over ours. All work in double precision."""
    )
    lines = [
        [name, f"{runs[OURS]['equations']:,}", *(f"{each[k]:.2f}" for each in ratios.values())]
        for k, (name, runs) in enumerate(rows.items())
    ]
    for label, summary in (("Geometric mean", stats.gmean), ("At worst", min)):
        lines.append([label, "", *(f"{summary(each):.2f}" for each in ratios.values())])
    report.table("general", ["Matrix", "Equations", *ratios], lines)
    caption = "The fastest peer's time over ours, on general matrices."
    report.figure("general", caption, partial(steps.draw, list(rows), ratios))
    report.text(
        f"""The next table has our times in ms, and who was the fastest peer. A time is the best of
        the runs that fit into {REPEATING[report.record["scale"]] / 2:g} s, or half that for the
        solves. Every mode ran in a process of its own, and was stopped once its factors had taken
        {_LIMIT_IN_OUR_TIMES} times as long as ours, but not before {_LEAST_LIMIT} s. Ours and each
        winning mode then took turns for {ROUNDS - 1} more runs."""
    )
    lines = [
        [
            name,
            *(
                f"{milliseconds(runs[OURS][step])} ({_fastest(runs, step)[0].split(',')[0]})"
                for step in _STEPS
            ),
        ]
        for name, runs in rows.items()
    ]
    report.table("general-times", ["Matrix", *_STEPS.values()], lines)


def render_updates(report: Report) -> None:
    rows, ratios = under(report.rows, "general"), _ratios(report, _CHANGES)
    updates, downdates = ratios.values()
    report.text(
        f"""An *update* adds cc' to a factored matrix, and a *downdate* takes it away again. Here c
        joins two equations that the matrix joins already, and a time is the mean over {_EDGES} such
        columns. PARDISO takes no part. In geometric mean, our update is
        {stats.gmean(updates):.2f} times as fast as CHOLMOD's ({min(updates):.2f} at worst), and our
        downdate {stats.gmean(downdates):.2f} times ({min(downdates):.2f} at worst). Ours first
        checks that the result is positive definite, which takes a second pass."""
    )
    header = [text for title in ratios for text in (f"{title}, ours (ms)", "CHOLMOD / ours")]
    lines = [
        [
            name,
            *(
                text
                for step in _CHANGES
                for text in (milliseconds(runs[OURS][step]), f"{_fastest(runs, step)[1]:.2f}")
            ),
        ]
        for name, runs in rows.items()
    ]
    report.table("updates", ["Matrix", *header], lines)
