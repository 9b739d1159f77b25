"""`mace.correlations`: MACE's parameters by REML, from its inputs to a file for `mace.solve`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from mace.errors import noting_warnings, warn
from mace.files.output import Content, Output, for_spreadsheet, provenance
from mace.files.rounds import RoundsFile
from mace.files.sources import FilePath, Source
from mace.inputs.international import Inputs, read_inputs
from mace.international.reductions import Reductions
from mace.international.variances import Wanted, estimate_covariances
from mace.options.correlations import SETS, CorrelationOptions, Residual
from mace.options.definition import takes
from mace.options.international import BendWeights, Edits, Groups, ModelOptions, Reduce
from mace.options.reading import Codes, Columns, DataReading, Missing
from mace.options.reml import Method, RemlOptions
from mace.phases import Phases, Progress
from mace.reports.correlations import Estimated
from mace.reports.international import Names
from mace.reports.summary import international_summary
from mace.runs.in_batch import InBatch
from mace.runs.reporting import REPORT, report_file, require_folder
from mace.runs.results import not_converged, short_repr

_TABLES = ("parameters", "standard_errors", "marks", "sampling_shares", "common_bulls")
_SOURCES = ("pedigree", "proofs", "parameters", "trait_info", "residual_correlations")
_START = "start.csv"
_DEREGRESSED_AS_GIVEN = (
    "the proofs were deregressed under the given parameters, as those made them. `mace solve "
    "--deregress` would use the estimated ones: run it with the given parameters, and then solve "
    "its deregressed.csv with the estimates"
)


@dataclass(frozen=True)
class EstimatedCorrelations:
    """The results of `correlations`. Each table is the CSV file of its name.

    Attributes
    ----------
    run : dict
        The record run.json: options, sizes, times, the likelihood and the rounds.
    parameters : polars.DataFrame
        The estimates, laid out as the given parameters. `solve` takes them as they are.
    standard_errors, marks : polars.DataFrame
        In the same layout: each estimate's standard error, and one of the words estimated,
        boundary, uninformed, confounded and held.
    common_bulls : polars.DataFrame
        For each pair of countries, the bulls proven in both.
    sampling_shares : polars.DataFrame or None
        Of the sampled method: the share of each squared standard error that is due to sampling.
    """

    run: dict[str, Any]
    parameters: pl.DataFrame
    standard_errors: pl.DataFrame
    marks: pl.DataFrame
    common_bulls: pl.DataFrame
    sampling_shares: pl.DataFrame | None = None

    def __repr__(self) -> str:
        return short_repr(self, f"{len(self.parameters)} countries")


@takes(*SETS)
def correlations(
    pedigree: Source,
    proofs: Source,
    parameters: Source,
    *,
    out: FilePath | None = None,
    trait_info: Source | None = None,
    residual_correlations: Source | None = None,
    residual: Residual = CorrelationOptions.residual,
    factors: int | None = CorrelationOptions.factors,
    report: bool = CorrelationOptions.report,
    method: Method = RemlOptions.method,
    samples: int | None = RemlOptions.samples,
    seed: int = RemlOptions.seed,
    max_rounds: int = RemlOptions.max_rounds,
    groups: Groups = ModelOptions.groups,
    group_ridge: float | None = ModelOptions.group_ridge,
    inbreeding: bool = ModelOptions.inbreeding,
    breed: str | None = ModelOptions.breed,
    trait: str | None = ModelOptions.trait,
    edits: Edits | None = ModelOptions.edits,
    min_daughters: int = ModelOptions.min_daughters,
    min_edc: float = ModelOptions.min_edc,
    min_herds: int = ModelOptions.min_herds,
    deregress: bool = ModelOptions.deregress,
    bend: bool = ModelOptions.bend,
    bend_weights: BendWeights = ModelOptions.bend_weights,
    reduce: Reduce = ModelOptions.reduce,
    columns: Columns | None = DataReading.columns,
    group_prefix: str | None = DataReading.group_prefix,
    groups_after: int | None = DataReading.groups_after,
    unknown: Codes | None = DataReading.unknown,
    selfing: bool = DataReading.selfing,
    make_groups: int | None = DataReading.make_groups,
    missing: Missing | None = DataReading.missing,
    progress: Progress | None = None,
) -> EstimatedCorrelations:
    """Estimate MACE's sire standard deviations and genetic correlations, by REML.

    Parameters
    ----------
    pedigree, proofs : path or frame
        As for `solve`.
    parameters : path or frame
        The columns country and h2. Any sire SDs and correlations are used as the start.
    out : path, optional
        A folder for the results. Each round is kept there, so that a stopped run resumes.
    trait_info : path or frame, optional
        Interbull's file 301, or a table of heritabilities.
    residual_correlations : path or frame, optional
        As for `solve`. They are held as they are given.
    {options}

    Returns
    -------
    EstimatedCorrelations
        The estimates are its `parameters`.

    Raises
    ------
    InputError
        If the input cannot be used. Doubtful input or estimates give an `InputWarning`.
    ConvergenceError
        If REML has not converged. The last values are then in start.csv, within `out`, and any
        earlier results are kept in a subfolder.
    MemoryError
        If the work would not fit.

    Examples
    --------
    >>> import mace
    >>> data = mace.simulate("fikse-small", scale=0.01)
    >>> start = data.parameters.select("country", "h2").head(2)
    >>> proofs = data.proofs.join(start, on="country", how="semi")
    >>> mace.correlations(data.pedigree, proofs, start).parameters.columns
    ['country', 'sire_sd', 'h2', 'C1', 'C2']
    """
    return run_correlations(dict(locals()), InBatch())


def run_correlations(arguments: Mapping[str, Any], batch: InBatch) -> EstimatedCorrelations:
    """Of the arguments of `correlations`, those that have their defaults may be left out."""
    own, fitting = CorrelationOptions.of(arguments), RemlOptions.of(arguments)
    chosen, reading = ModelOptions.of(arguments), DataReading.of(arguments)
    out, phases = arguments["out"], Phases(arguments.get("progress"))
    require_folder(out, report=own.report)
    sources = {role: arguments.get(role) for role in _SOURCES}
    output = journal = None
    if out is not None:
        written = [*(f"{name}.csv" for name in _TABLES), _START, REPORT]
        output, journal = Output(out, written, sources.values()), RoundsFile(out, sources.values())

    run = provenance(sources, own, fitting, chosen, reading, known=batch.checksums)
    with noting_warnings(warnings := list[str]()):
        sources = batch.in_place_of(sources)
        inputs = read_inputs(sources, chosen, reading, phases, deregressed=False, estimating=own)
    batch.admit(inputs, None)
    given = inputs.parameters
    wanted = Wanted(own.residual == "free", own.factors, has_sds=bool(given.has_sd.any()))
    reductions = Reductions.parse(chosen.reduce)
    estimate = estimate_covariances(
        inputs.model, inputs.edc, inputs.national, reductions, wanted, fitting, phases, journal
    )
    estimated = Estimated(given, estimate, inputs.common_bulls, own)
    names = Names(inputs.model, inputs.pedigree, inputs.countries)
    run["data"] = international_summary(names, inputs.national, inputs.left_out)
    run |= {"sizes": inputs.sizes(), "start": _start(inputs), "seconds": phases.seconds}
    run |= estimate.summary()
    if not estimate.converged:
        run |= {"log_likelihood": None, "aic": None}  # as they are of no optimum
        start = earlier = None
        if output is not None:
            start = output.folder / _START
            earlier = output.write_start({_START: estimated.parameters()}, run, phases)
        remedy = _remedy(wanted, len(inputs.countries))
        raise not_converged(run, estimate.why, start, earlier, remedy)

    with noting_warnings(warnings):
        estimated.warn()
        is_joint = inputs.model.evaluations.max() + 1 < len(inputs.countries)
        if (wanted.free_residual or is_joint) and inputs.national is not None:
            warn(_DEREGRESSED_AS_GIVEN)
    run["estimates"] = estimated.by_country()
    tables, common = estimated.tables(), names.by_pair(inputs.common_bulls)
    if output is not None and journal is not None:
        files: dict[str, Content] = {f"{name}.csv": table for name, table in tables.items()}
        files["common_bulls.csv"] = for_spreadsheet(common)
        if own.report:
            files |= report_file(partial(_page, estimated, run, warnings), phases)
        output.write(files, run, phases)
        journal.remove()
    return EstimatedCorrelations(run, common_bulls=common, **tables)


def _remedy(wanted: Wanted, countries: int) -> str:
    """One factor has as many parameters as three countries' whole matrix."""
    if wanted.factors is None and countries > 3:
        return "try another start, or fewer parameters with --factors"
    if (wanted.factors or 0) > 1:
        return "try another start, or fewer --factors"
    return "try another start"


def _page(estimated: Estimated, run: dict[str, Any], warnings: list[str]) -> str:
    from mace.reports.pages.correlations import render

    return render(estimated, run, warnings)


def _start(inputs: Inputs) -> dict[str, Any]:
    """How much of it the user gave."""
    given = inputs.parameters
    return {
        "sds": int(given.has_sd.sum()),
        "correlations": int(np.triu(given.has_correlation, 1).sum()),
        "bent": bool((inputs.correlations != given.correlations).any()),
    }
