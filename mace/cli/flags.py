"""A command's flags, made from the definitions of its options."""

from collections.abc import Callable, Sequence
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from typer import Option

from mace.options.definition import Definition, OptionSet, Topic

PEDIGREE = (
    "The pedigree. Its columns are animal, sire and dam, or animal, sire and mgs (the maternal "
    "grandsire). Interbull's file 200 is read too."
)
_PROOFS = (
    "The proofs. Their columns are animal, country, edc (the effective daughter contribution) and "
    "drp (the deregressed proof). Interbull's file 300 is read too."
)
_TRAIT_INFO = "Take the heritabilities from this table, or from Interbull's file 301."
_RESIDUAL_CORRELATIONS = (
    "The correlations between the residuals of a country's traits, whose proofs come from the same "
    "daughters. They are laid out as the genetic ones, and each trait counts as a country, with a "
    "name like CAN:scs."
)
_BASE = (
    "Shift the results so that the mean of these animals is 0. Give a file of their ids, or "
    'conditions on the pedigree\'s columns, such as "birth_year=2015,sex=F".'
)
_COMPARE = (
    "Compare the results with those of an earlier run in this folder, in comparison.csv and in the "
    "report."
)
_METAVARS = {bool: "", int: "N", float: "NUMBER", str: "NAME"}
_Command = TypeVar("_Command", bound=Callable[..., None])


def file(help: str, topic: Topic | None = None) -> Any:
    return Option(help=help, metavar="FILE", rich_help_panel=topic)


def folder(help: str) -> Any:
    return Option(help=help, metavar="FOLDER")


Pedigree = Annotated[Path, file(PEDIGREE)]
Proofs = Annotated[Path, file(_PROOFS)]
TraitInfo = Annotated[Path | None, file(_TRAIT_INFO)]
ResidualCorrelations = Annotated[Path | None, file(_RESIDUAL_CORRELATIONS, Topic.MODEL)]
Base = Annotated[str | None, Option(help=_BASE, metavar="ANIMALS", rich_help_panel=Topic.RESULTS)]
Compare = Annotated[
    Path | None, Option(help=_COMPARE, metavar="RESULTS", rich_help_panel=Topic.RESULTS)
]
Out = Annotated[Path, folder("Write the results into this folder.")]


def with_flags(*sets: type[OptionSet]) -> Callable[[_Command], _Command]:
    """The command declares its files, and gets these options as `**options`."""

    def decorate(command: _Command) -> _Command:
        own = signature(command)
        parameters = [
            each.replace(kind=each.KEYWORD_ONLY)
            for each in own.parameters.values()
            if each.kind != each.VAR_KEYWORD
        ]
        parameters += [_flag(each) for options in sets for each in options.definitions()]
        parameters.sort(key=_section)
        vars(command)["__signature__"] = own.replace(parameters=parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def _section(parameter: Parameter) -> int:
    """Typer shows its panels in the order of their first flags."""
    return [None, *Topic].index(get_args(parameter.annotation)[1].rich_help_panel)


def _flag(each: Definition) -> Parameter:
    """Choices pass as text, so that the function gives its own message for a wrong one."""
    kind: Any = each.kinds[0] if each.default is not None else each.kinds[0] | None
    help, metavar = each.help, each.metavar or _METAVARS[each.kinds[0]]
    if each.kinds[0] is Sequence:
        kind, help = list[str] | None, f"{help} The flag may be repeated."
    if each.choices and not each.metavar:
        help = f"{help} Choices: {', '.join(each.choices)}."
    # A switch that is off by default needs no --no- beside it.
    names = [f"--{each.name.replace('_', '-')}"] * (each.default is False)
    details = Option(*names, help=help, metavar=metavar, rich_help_panel=each.topic)
    annotation = Annotated[kind, details]
    return Parameter(each.name, Parameter.KEYWORD_ONLY, default=each.default, annotation=annotation)
