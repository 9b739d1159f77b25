"""Our default and his form with a real G, beside the usual route of two dense inverses."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.sparse.linalg import LinearOperator, cg

from experiments.isolation import Stopwatch, isolated
from experiments.measurements import Measurements
from factor import iterative
from factor.dense import invert_in_place
from factor.relationship.products import RelationshipBlock
from mace.genotypes.matrix import Genotypes
from mace.national.equations import build_equations
from mace.national.model import genetic_of
from mace.national.solving import solution as solving
from mace.national.solving.products import ProductForm
from mace.national.solving.route import AUTO, PRODUCTS, Features, choose_route
from mace.national.solving.system import System
from mace.options.national import Options
from mace.options.solving import MAX_ROUNDS, TOLERANCE
from mace.simulation.herds import BLEND, Genotyped, simulate_genotyped_scores
from ordering.kernel import Array
from ordering.threads import threads_for_kernels

SIZES = {"paper": (1_000_000, 20_000, 50_000), "quick": (50_000, 2_000, 5_000)}
ERROR = 1e-6  # in any breeding value, as a share of the largest
USUAL = "usual route"
FORMS = (AUTO, "unsymmetric")
_WARM_UP = 2_000, 100, 100
_EVERY = 5  # rounds between looks at the error


class _Accurate(Exception):
    pass


def measure(measurements: Measurements) -> None:
    size, seed = SIZES[measurements.record["scale"]], measurements.seed
    with tempfile.TemporaryDirectory() as folder:
        exact = Path(folder) / "exact.npy"

        def row(route: str) -> dict[str, Any]:
            if not exact.exists():
                isolated(_save_exact, size, seed, exact)
            return isolated(_time, route, size, seed, exact) | {"size": size}

        for route in (*FORMS, USUAL):
            measurements.row(f"route | {route}", row, route)


def _save_exact(
    watch: Stopwatch, size: tuple[int, int, int], seed: int, path: Path
) -> dict[str, Any]:
    np.save(path, _ours(watch, PRODUCTS, simulate_genotyped_scores(*size, seed), lambda *_: None))
    return {}


def _time(
    watch: Stopwatch, route: str, size: tuple[int, int, int], seed: int, exact: Path
) -> dict[str, Any]:
    """Every route stops at the same true error. Looking at it is not timed."""
    solve = _usual if route == USUAL else _ours
    warmed = PRODUCTS if route == AUTO else route
    solve(Stopwatch(), warmed, simulate_genotyped_scores(*_WARM_UP, seed), lambda *_: None)
    data, final = simulate_genotyped_scores(*size, seed), np.load(exact)
    row: dict[str, Any] = {"rounds": 0}
    looking = []

    def look(values: Any) -> None:
        row["rounds"] += 1
        if row["rounds"] % _EVERY == 0:
            with (pause := Stopwatch())("looking"):
                row["error"] = float(abs(values() - final).max() / abs(final).max())
            looking.append(pause.seconds["looking"])
            if row["error"] <= ERROR:
                raise _Accurate

    solve(watch, route, data, look)
    if not row["error"] <= ERROR:
        raise ArithmeticError(f"it stopped at an error of {row['error']:.0e}")
    watch.seconds["iterating"] -= sum(looking)
    return row


def _ours(watch: Stopwatch, name: str, data: Genotyped, look: Any) -> Array:
    model, genetic = data.model, genetic_of(data.model)
    with watch("set-up"):
        route = choose_route(Features(genetic="genotypes", form=name), Options())
        form = solving.formulate(data.single_step(), route).form
        system = System(form, absorb=False)
        preconditioner = system.preconditioner("auto")

    def values(x: Array) -> Array:
        return model.by_level(genetic, form.regular(x))

    with watch("iterating"), threads_for_kernels(), suppress(_Accurate):
        if isinstance(form, ProductForm):
            solution = form.bordered.solve(
                system.rhs, None, TOLERANCE, MAX_ROUNDS, lambda x, _: look(lambda: values(x()))
            )
        else:
            solution = (iterative.pcg if form.symmetric else iterative.bicgstab)(
                system.operator,
                system.rhs,
                preconditioner,
                tolerance=TOLERANCE,
                callback=lambda x, _: look(lambda: values(x)),
            )
        return values(solution.x)
    return np.empty(0)


def _usual(watch: Stopwatch, name: str, data: Genotyped, look: Any) -> Array:
    """The sparse matrix is given. Dense work is by BLAS, and uses one triangle, in place."""
    model, nodes, genetic = data.model, data.nodes, genetic_of(data.model)
    lineage = genetic.pedigree.lineage
    equations = build_equations(model)
    matrix, rows = equations.matrix, model.span(genetic).start + nodes
    with watch("forming G and A22"):
        a22 = RelationshipBlock(lineage.sire, lineage.dam, nodes, nodes, lineage.variance).toarray()
        g = BLEND * a22
        Genotypes.add_crossproduct(data.genotypes, (1 - BLEND) / data.genotypes.heterozygosity, g)
    with watch("set-up"):
        for dense in (g, a22):
            invert_in_place(dense)  # by blocks at this size, where OpenBLAS's own routine can crash
        g -= a22
        g /= genetic.covariance[0, 0]
        diagonal = matrix.diagonal()
        diagonal[rows] += g.diagonal()

    def multiply(x: Array) -> Array:
        product = matrix @ x
        product[rows] += blas.dsymv(1.0, g.T, x[rows])
        return product

    with watch("iterating"), suppress(_Accurate):
        cg(
            LinearOperator(matrix.shape, multiply, dtype=float),
            equations.rhs,
            M=sparse.diags_array(1 / diagonal),
            rtol=1e-12,
            callback=lambda x: look(lambda: model.by_level(genetic, x)),
        )
    return np.empty(0)
