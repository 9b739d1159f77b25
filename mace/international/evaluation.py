"""A MACE run, from its inputs to its results."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from factor import Factor, NotPositiveDefiniteError
from mace.errors import ConvergenceError, InputError
from mace.files.matrices import matrix_market
from mace.files.output import Content, Output, checksums, describe, for_spreadsheet, versions
from mace.files.pedigree import read_animals
from mace.files.reading import split_options
from mace.files.table import Source
from mace.international.backsolving import back_solve
from mace.international.connections import conversions
from mace.international.equations import Equations, build_equations
from mace.international.estimability import Estimable, settle
from mace.international.inputs import Inputs, read_inputs
from mace.international.options import Options
from mace.international.reductions import Reductions
from mace.international.reliability import prediction_errors
from mace.limits import is_shallow
from mace.mixed.solving import Solved, prefers_direct, solve_by_pcg, solve_directly
from mace.pedigrees.variances import merit_variance
from mace.phases import Phases, Progress
from ordering.kernel import Array

_TABLES = ("international", "effects", "estimable", "pev", "pev_se", "reliability", "deregressed")
_FOR_PEOPLE = ("common_bulls", "conversions", "correlations")
_REPORT = "report.html"
_EQUATION_FILES = ("equations.mtx", "rhs.mtx", "equations.csv")


@dataclass(frozen=True)
class Evaluation:
    """The results of `solve`. Each table is the CSV file of its name, and `run` is run.json."""

    run: dict[str, Any] = field(repr=False)
    international: pl.DataFrame
    effects: pl.DataFrame = field(repr=False)
    estimable: pl.DataFrame | None = field(default=None, repr=False)
    pev: pl.DataFrame | None = field(default=None, repr=False)
    pev_se: pl.DataFrame | None = field(default=None, repr=False)
    reliability: pl.DataFrame | None = field(default=None, repr=False)
    deregressed: pl.DataFrame | None = field(default=None, repr=False)
    common_bulls: pl.DataFrame | None = field(default=None, repr=False)
    conversions: pl.DataFrame | None = field(default=None, repr=False)
    correlations: pl.DataFrame | None = field(default=None, repr=False)


def solve(
    pedigree: Source,
    proofs: Source,
    parameters: Source,
    *,
    out: Any = None,
    animals: Source = None,
    trait_info: Source = None,
    progress: Progress | None = None,
    **options: Any,
) -> Evaluation:
    """Give every animal a proof in every country, and write the results if `out` names a folder.

    The inputs are paths, or polars or pandas frames. The options are the other flags of
    `mace solve`, with _ for -. `animals` limits the reliabilities to a list, and `progress` is
    called with a line of text at each step.

    Raises `InputError` for input that cannot be used, and `ConvergenceError` if PCG falls short.
    """
    (chosen, reading), phases = split_options(Options, options), Phases(progress)
    if animals is not None and chosen.reliability is None:
        raise InputError("a list of animals limits the reliabilities: add --reliability exact")
    if (chosen.save_equations or chosen.report) and out is None:
        raise InputError("a report and saved equations need a folder: give `out`")
    sources = {"pedigree": pedigree, "proofs": proofs, "parameters": parameters}
    sources |= {"animals": animals, "trait_info": trait_info}
    names = [*(f"{name}.csv" for name in (*_TABLES, *_FOR_PEOPLE)), *_EQUATION_FILES, _REPORT]
    output = None if out is None else Output(out, names, sources.values())

    run: dict[str, Any] = {
        "options": asdict(chosen) | asdict(reading),
        "inputs": describe(sources),
        "checksums": checksums(sources),
        "versions": versions(),
    }
    inputs = read_inputs(sources, chosen, reading, phases)
    wanted = inputs.pedigree.listed if animals is None else read_animals(animals, inputs.pedigree)
    with phases("building", "the equations"):
        equations = build_equations(inputs.model, Reductions.parse(chosen.reduce))
    run |= {"sizes": _sizes(inputs, equations), "seconds": phases.seconds}
    if chosen.bend:
        run["bending"] = inputs.bending()
    cheap = chosen.report and chosen.solver != "pcg" and prefers_direct(equations.mixed)
    if cheap and not chosen.reliability and is_shallow(inputs.pedigree.parents):
        chosen = replace(chosen, reliability="fast")
    solved = _solve(inputs, equations, chosen, phases)
    factor, solution = solved.factor, solved.x
    run |= {"solver": solved.report, "residual": solved.residual}
    with phases("back-solving"):
        means, merits = solution[: len(inputs.countries)].copy(), back_solve(equations, solution)
        estimable = settle(inputs.model, means, merits)
        tables = _proof_tables(inputs, means, merits, estimable)
    if chosen.bend:
        tables["correlations"] = inputs.by_pair(inputs.correlations)
    if chosen.reliability and factor:
        with phases("reliabilities"):
            tables |= _error_tables(
                inputs, equations, factor, estimable, wanted, chosen, phases, run
            )

    if output is not None:
        files: dict[str, Content] = {
            f"{name}.csv": for_spreadsheet(table) if name in _FOR_PEOPLE else table
            for name, table in tables.items()
        }
        if chosen.report:
            from mace.international.report import render  # matplotlib is slow to import

            with phases("reporting"):
                page = render(inputs, tables, run)
            files[_REPORT] = lambda path: path.write_text(page, encoding="utf-8")
        if chosen.save_equations:
            files |= _equation_files(inputs, equations)
        output.write(files, run, phases)
    return Evaluation(run, **tables)


def _sizes(inputs: Inputs, equations: Equations) -> dict[str, int]:
    return {
        "animals": len(inputs.pedigree.listed),
        "groups": inputs.model.lineage.n_groups,
        "countries": len(inputs.countries),
        "records": len(inputs.model.records.node),
        "bulls_added_as_founders": inputs.pedigree.n_added,
        "equations": equations.size,
    }


def _solve(inputs: Inputs, equations: Equations, options: Options, phases: Phases) -> Solved:
    mixed, auto = equations.mixed, options.solver == "auto"
    if options.solver == "pcg" or (
        auto and not options.asks_for_factor and not prefers_direct(mixed)
    ):
        try:
            return solve_by_pcg(mixed, phases, options.tolerance, options.max_rounds)
        except ConvergenceError:
            if not auto:
                raise
    needs_double = options.groups == "fixed" or options.reliability
    precision = "double" if options.precision == "auto" and needs_double else options.precision
    try:
        return solve_directly(
            mixed, phases, options.ordering, options.engine, precision, options.seed
        )
    except NotPositiveDefiniteError as error:
        effect, name, country = _labels(inputs, equations).row(error.equation)
        raise InputError(
            f"the equations are indefinite at {effect} {name or ''} in {country}: look for "
            "extreme weights, and for correlations too near to singular"
        ) from None


def _proof_tables(
    inputs: Inputs, means: Array, merits: Array, estimable: Estimable
) -> dict[str, pl.DataFrame]:
    animals, n_groups = inputs.pedigree.listed, inputs.model.lineage.n_groups
    node, country = np.mgrid[-1:n_groups, : len(means)].reshape(2, -1)
    proofs = means + merits
    tables = {
        "international": inputs.by_country(animals, proofs[inputs.nodes(animals)]),
        "common_bulls": inputs.by_pair(inputs.common_bulls),
        "conversions": conversions(inputs.model, proofs, inputs.countries),
        "effects": inputs.effect_names(node, country).with_columns(
            solution=np.append(means, merits[:n_groups]),
            estimable=np.append(estimable.means, estimable.groups),
        ),
    }
    if inputs.national is not None:
        tables["deregressed"] = inputs.by_record()
    if inputs.model.fixed_groups or not estimable.means.all():
        tables["estimable"] = inputs.by_country(animals, estimable.proofs[inputs.nodes(animals)])
    return tables


def _error_tables(
    inputs: Inputs,
    equations: Equations,
    factor: Factor,
    estimable: Estimable,
    animals: Array,
    options: Options,
    phases: Phases,
    run: dict[str, Any],
) -> dict[str, pl.DataFrame]:
    nodes, exact = inputs.nodes(animals), options.reliability == "exact"
    errors = prediction_errors(
        equations, factor, estimable, nodes, exact=exact, seed=options.seed, advance=phases.advance
    )
    model = inputs.model
    of_group = np.diag(model.group_covariance) * (not model.fixed_groups)
    variance = merit_variance(model.lineage, nodes, np.diag(model.genetic_covariance), of_group)
    reliability = np.clip(1 - errors.pev / variance, 0, 1)
    tables = {"pev": errors.pev, "reliability": reliability}
    if not exact:
        tables["pev_se"] = errors.standard_error
        sampled = errors.standard_error > 0
        relative = errors.standard_error[sampled] / errors.pev[sampled]
        run["sampling"] = {
            "samples": errors.samples,
            "share_sampled": float(sampled.mean()),
            "mean_relative_standard_error": float(relative.sum()) / max(1, len(relative)),
        }
    return {name: inputs.by_country(animals, values) for name, values in tables.items()}


def _labels(inputs: Inputs, equations: Equations) -> pl.DataFrame:
    countries = np.arange(len(inputs.countries))
    node, country = np.nonzero(equations.layout.has_equation)
    return inputs.effect_names(np.append(0 * countries - 1, node), np.append(countries, country))


def _equation_files(inputs: Inputs, equations: Equations) -> dict[str, Content]:
    contents = (
        matrix_market(equations.mixed.matrix),
        matrix_market(equations.mixed.rhs[:, None], symmetric=False),
        _labels(inputs, equations).with_row_index("equation", offset=1),
    )
    return dict(zip(_EQUATION_FILES, contents, strict=True))
