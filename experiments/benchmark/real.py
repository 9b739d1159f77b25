"""Animal models on real pedigrees: the first factor, `refactor`, and the selected inverse."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, stats

import factor
from experiments import peers, solvers, systems
from experiments.benchmark import steps
from experiments.benchmark.steps import REPEATING, milliseconds
from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements, pedigree_name
from experiments.records import NotMeasured, Row, under
from experiments.report import Report
from experiments.solvers import OURS
from experiments.timing import shortest
from mace.mixed.solving import relative_residual

TRAITS = (1, 3)
STEPS = {"first": "First factor", "refactor": "Refactor"}
_LEAST_LIMIT, _LIMIT_IN_OUR_TIMES = 8, 4
_INVERSE_LIMIT = 10


def measure(measurements: Measurements, pedigrees: list[Path]) -> None:
    for path in pedigrees:
        too_slow: set[tuple[str, str]] = set()
        for traits in TRAITS:
            build = partial(systems.animal_model, path, measurements.seed, traits)
            _compare(measurements, f"{pedigree_name(path)} | {traits}", build, traits, too_slow)


def _compare(
    measurements: Measurements,
    name: str,
    build: Callable[[], systems.System],
    traits: int,
    too_slow: set[tuple[str, str]],
) -> None:
    """A mode that runs out of time joins `too_slow`."""
    stored, seconds = cache(lambda: systems.store(build())), REPEATING[measurements.record["scale"]]

    def run(task: Any, solver: str, mode: str, limit: float | None) -> Row:
        if (solver, mode) in too_slow:
            return {"failed": "not run: over the limit with fewer traits"}
        mode = mode.removeprefix("inverse by ")
        return isolated(task, stored(), seconds, solver, mode, traits, limit=limit, forked=True)

    own = measurements.row(
        f"real | {name} | {OURS}", lambda: isolated(_ours, stored(), seconds, forked=True)
    )
    limit = max(_LEAST_LIMIT, _LIMIT_IN_OUR_TIMES * own.get("total", 0))
    for peer in peers.installed():
        rows = {
            mode: measurements.row(
                f"real | {name} | {peer} | {mode}", run, _theirs, peer, mode, limit
            )
            for mode in peers.PEERS[peer].modes
        }
        if peer == "MUMPS":
            best = min(rows, key=lambda mode: rows[mode].get("refactor", np.inf))
            inverting = run, _inverse, peer, f"inverse by {best}", max(_INVERSE_LIMIT, limit / 2)
            if "limit" in measurements.row(f"real inverse | {name}", *inverting):
                rows |= {f"inverse by {mode}": {"limit": limit} for mode in rows}
        too_slow |= {(peer, mode) for mode, row in rows.items() if "limit" in row}


def _ours(watch: Stopwatch, path: Path, seconds: float) -> Row:
    solvers.warm_up()
    matrix, rhs = systems.load(path)
    factor.cholesky(systems.grid(4, seed=0).matrix).selected_inverse()
    with watch("repeating"):
        times, f = steps.ours(matrix, seconds)
    return times | {
        "inverse": shortest(f.selected_inverse, seconds / 2),
        "inverse_error": inverse_error(matrix, f.selected_inverse()),
        "residual": relative_residual(matrix, f.solve(rhs), rhs),
    }


def _theirs(watch: Stopwatch, path: Path, seconds: float, name: str, mode: str, traits: int) -> Row:
    matrix, rhs = systems.load(path)
    peer = steps.ready_peer(matrix, name, mode, traits)
    with watch("repeating"):
        times = steps.theirs(peer, seconds)
    return times | {"residual": relative_residual(matrix, peer.solve(rhs), rhs)}


def _inverse(watch: Stopwatch, path: Path, _: float, name: str, mode: str, traits: int) -> Row:
    peer = peers.Mumps(matrix := systems.load(path).matrix, mode, traits)
    peer.order()
    peer.factor()
    with watch("inverse"):
        upper = peer.selected_inverse()
    return {"inverse_error": inverse_error(matrix, upper + sparse.triu(upper, 1).T)}


def inverse_error(matrix: sparse.csr_array, selected: sparse.csr_array) -> float:
    """Every diagonal entry of A A^-1 needs only entries on A's pattern."""
    return float(abs((matrix * selected).sum(axis=1) - 1).max())


def _systems(report: Report) -> dict[str, Row]:
    """Our finished rows, by pedigree and traits."""
    rows = under(report.rows, "real").items()
    return {key.removesuffix(f" | {OURS}"): row for key, row in rows if "flops" in row}


def _fastest(report: Report, system: str, step: str) -> tuple[str, float]:
    """The peer and its mode, and its time over ours."""
    runs = under(report.rows, f"real | {system}")
    times = {key: row[step] for key, row in runs.items() if key != OURS and step in row}
    if not times:
        raise NotMeasured
    best = min(times, key=times.__getitem__)
    theirs, ours = report.together(*(f"real | {system} | {each}" for each in (best, OURS)))
    return best.replace(" | ", ", "), theirs[step] / ours[step]


def render(report: Report) -> None:
    if not (own := _systems(report)):
        raise NotMeasured("give real pedigrees with --pedigree")
    fastest = {step: [_fastest(report, system, step) for system in own] for step in STEPS}
    ratios = {step: [ratio for _, ratio in each] for step, each in fastest.items()}
    first, again = ratios.values()
    report.text(
        f"""Each system is an animal model with a mean, on a real pedigree and simulated records, in
        double precision. The *first factor* includes the ordering. *Refactor* takes new values on
        the same pattern, as every round of REML does. In geometric mean, our first factor is
        {stats.gmean(first):.2f} times as fast as the fastest peer's ({min(first):.2f} at worst),
        and `refactor` {stats.gmean(again):.2f} times ({min(again):.2f} at worst)."""
    )
    labels = [system.replace(" | ", ", ") for system in own]
    caption = "The fastest peer's time over ours, by pedigree and number of traits."
    report.figure(
        "real",
        caption,
        partial(steps.draw, labels, dict(zip(STEPS.values(), ratios.values(), strict=True))),
    )
    for step, title in STEPS.items():
        lines = [
            [
                *system.split(" | "),
                f"{row['equations']:,}",
                milliseconds(row[step]),
                peer,
                f"{ratio:.2f}",
            ]
            for (system, row), (peer, ratio) in zip(own.items(), fastest[step], strict=True)
        ]
        header = ["Pedigree", "Traits", "Equations", f"{title}, ours (ms)", "Fastest peer"]
        report.table(f"real-{step}", [*header, "Its time / ours"], lines)
    report.text(
        f"""Every peer ran in each of its [modes](#settings), and the fastest counts, for each step
        apart. A time is the best of the runs that fit into
        {REPEATING[report.record["scale"]]:g} s. Ours includes checking, copying and scaling the
        matrix and finding its rank, while a peer starts from its own triangle. This is each peer's
        best first factor and best refactor, in ms:"""
    )
    lines = [
        [*each.split(" | "), *(_best(report, each, peer) for peer in peers.PEERS)] for each in own
    ]
    report.table("real-peers", ["Pedigree", "Traits", *peers.PEERS], lines)
    report.text(
        """The *selected inverse* is the inverse wherever the matrix has an entry. Among the peers
        only MUMPS computes it."""
    )
    header = ["Pedigree", "Traits", "Ours (ms)", "Ours / refactor", "MUMPS (ms)"]
    lines = [_inverse_line(report, system, row) for system, row in own.items()]
    report.table("real-inverse", [*header, "Our largest error in diag(A inv(A))"], lines)


def _best(report: Report, system: str, peer: str) -> str:
    rows = list(under(report.rows, f"real | {system} | {peer}").values())
    if finished := [row for row in rows if "failed" not in row]:
        return " and ".join(milliseconds(min(row[step] for row in finished)) for step in STEPS)
    return rows[0]["failed"].split(":")[0] if rows else "not installed"


def _inverse_line(report: Report, system: str, own: Row) -> list[str]:
    mumps = report.rows.get(f"real inverse | {system}", {"failed": "not installed"})
    return [
        *(
            *system.split(" | "),
            milliseconds(own["inverse"]),
            f"{own['inverse'] / own['refactor']:.1f}",
        ),
        mumps["failed"].split(":")[0] if "failed" in mumps else milliseconds(mumps["total"]),
        f"{own['inverse_error']:.0e}",
    ]
