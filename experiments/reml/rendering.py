"""The page of the experiment on REML."""

from contextlib import suppress
from functools import partial

from matplotlib.figure import Figure

from experiments.records import NotMeasured, Record
from experiments.reml import accuracy, dominance, holstein, large, methods, national, rounds
from experiments.reml.measuring import LARGE, SMALL
from experiments.report import Report
from mace.reports.plots import bars, new_figure

_TERMS = {
    "REML": """is restricted maximum likelihood, which estimates variances and correlations. It
        improves them in *rounds*, until they have *converged*. No fit on this page is given
        starting values.""",
    "The exact method": "factors the mixed model equations in each round.",
    "The sampled method": """needs no factor. It solves the equations by iteration for some sets of
        random records, the *samples*, which adds a little noise to the estimates.""",
    "Small and Large": """are simulated inputs of MACE, the international evaluation of bulls, in
        the shapes of Fikse's two data sets. A fit is given each country's true heritability, and
        estimates its sire standard deviation and its correlations with the other countries.""",
    "The repeatability model": """has one trait with repeated records, and a genetic, a permanent
        and a residual variance. Its data are simulated, except for the Holsteins'.""",
    "An rms": "is a root mean square, and an *error* is an estimate minus the simulation's truth.",
}


def render(record: Record) -> Report:
    report = Report("REML: speed and accuracy", record)
    report.text(
        """An evaluation needs to know how much of the variation is genetic, and how the traits or
        countries are correlated. `mace reml` and `mace correlations` estimate that from the data.
        This page shows how long they take, and how close they come to the truth."""
    )
    if report.is_quick:
        report.text(
            f"""**This is the quick scale**: Small has {SMALL["quick"][0]:.0%} of its animals and
            its {SMALL["quick"][1]} largest countries, and Large has {LARGE["quick"][0]:.0%} and
            {LARGE["quick"][1]}."""
        )
    report.findings(*(partial(each.summary, report) for each in (large, accuracy, holstein)))
    _speeds(report)
    report.terms(_TERMS)
    report.sections(
        ("Exact and sampled", methods.render),
        ("All countries in one run", large.render),
        ("One run, a factor model or subsets", accuracy.render),
        ("Holsteins, beside lme4", holstein.render),
        ("The cost of an exact round", rounds.render),
        ("One trait and many animals", national.render),
        ("Dominance", dominance.render),
        ("Compiling", _compiling),
    )
    return report


def _speeds(report: Report) -> None:
    panels = {}
    for data, times in (("Large", large.times), ("the Holsteins", holstein.times)):
        with suppress(NotMeasured):
            panels[f"Time on {data} (s)"] = times(report)
    if panels:
        caption = "The time of our whole fit, in blue, beside the times of other programs."
        report.figure("speed", caption, partial(_draw, panels))


def _draw(times: dict[str, dict[str, float]]) -> Figure:
    figure, panels = new_figure(1, len(times), size=(5.2, 2.8))
    for panel, (label, own) in zip(panels, times.items(), strict=True):
        bars(panel, list(own), list(own.values()), label, best=next(iter(own)))
    return figure


def _compiling(report: Report) -> None:
    report.text(
        """No time above includes starting Python or compiling our kernels, as each process first
        runs both methods on tiny models. The kernels are compiled once on a machine."""
    )
    if not report.is_quick:
        seconds = report.rows.finished("compiling")["total"]
        report.text(f"With no kernel compiled yet, those tiny runs take {seconds:.0f} s.")
