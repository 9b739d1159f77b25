"""An option is defined once, for the function, the command and the batch file."""

import inspect
from typing import get_args, get_type_hints

import pytest

import factor.operations
import mace
import ordering
from factor import iterative
from factor.relationship import inverses
from mace.files import jobs, matrices
from mace.options import correlations, international, national, reml, solving, tools
from mace.options.reading import DataReading, Reading
from mace.simulation.designs import DESIGNS
from tests.release.snapshot import flags

SETS = {
    "solve": [international.Options, DataReading],
    "international_equations": [international.ModelOptions, DataReading],
    "correlations": correlations.SETS,
    "blup": [national.Options, DataReading],
    "reml": [reml.RemlOptions, national.CurveOptions, DataReading],
    "national_equations": [DataReading],
    "pedigree": [tools.PedigreeOptions, Reading],
    "a22": [tools.A22Options, Reading],
    "order": [tools.OrderOptions],
    "simulate": [tools.SimulationOptions],
    "demo": [tools.DemoOptions],
    "batch": [tools.BatchOptions],
}


@pytest.mark.parametrize("name", SETS)
def test_function_and_command_have_each_option_as_it_is_defined(name):
    function, command = getattr(mace, name), flags().get(name)
    arguments, text = inspect.signature(function).parameters, "".join(function.__doc__.split())
    for options in SETS[name]:
        for each in options.definitions():
            assert arguments[each.name].default == each.default
            assert get_type_hints(function)[each.name] == get_type_hints(options)[each.name]
            assert "".join(each.help.split()) in text
            assert command is None or command[each.name]["default"] == str(each.default)


@pytest.mark.parametrize("command", ["solve", "correlations"])
def test_a_job_has_the_flags_of_its_command(command):
    assert set(jobs._FLAGS[command]) == set(flags()[command]) - {"out"}


@pytest.mark.parametrize(
    ("listed", "offered"),
    [
        (solving.Ordering, ordering.METHODS),
        (ordering.plan.Method, ordering.METHODS),
        (solving.Engine, factor.operations.ENGINES),
        (solving.Precision, factor.operations.PRECISIONS),
        (solving.A22Method, inverses.METHODS),
        (solving.Rule, iterative.PCG_RULES),
        (tools.Format, matrices.DENSE_FORMATS),
        (tools.MaceDesign, DESIGNS),
    ],
)
def test_the_listed_choices_are_those_on_offer(listed, offered):
    assert get_args(listed) == tuple(offered)
