"""A command's flags, made from the definitions of its options."""

from collections.abc import Callable, Sequence
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Option

from mace.options.definition import Definition, OptionSet
from mace.options.reading import Reading

PEDIGREE = "The pedigree: animal,sire,dam or animal,sire,mgs,mgd, or Interbull's file 200."
# The files that `mace solve` and `mace correlations` share.
Pedigree = Annotated[Path, Option(help=PEDIGREE)]
Proofs = Annotated[
    Path, Option(help="The proofs: animal,country,edc,drp, or Interbull's file 300.")
]
TraitInfo = Annotated[
    Path | None, Option(help="Interbull's file 301, or a table of heritabilities.")
]
Out = Annotated[Path, Option(help="The folder for the results.")]
_Command = TypeVar("_Command", bound=Callable[..., None])


def with_flags(*sets: type[OptionSet]) -> Callable[[_Command], _Command]:
    """The command declares its files, and gets these options as `**options`."""

    def decorate(command: _Command) -> _Command:
        own = signature(command)
        parameters = [each for each in own.parameters.values() if each.kind != each.VAR_KEYWORD]
        for options in sets:
            panel = "Reading the files" if issubclass(options, Reading) else None
            parameters += [_flag(each, panel) for each in options.definitions()]
        vars(command)["__signature__"] = own.replace(parameters=parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def _flag(each: Definition, panel: str | None) -> Parameter:
    """Choices pass as text, so that the function gives its own message for a wrong one."""
    kind: Any = each.kinds[0] if each.default is not None else each.kinds[0] | None
    help, metavar = each.help, each.metavar
    if each.kinds[0] is Sequence:
        kind, help = list[str] | None, f"{help} It may be repeated."
    if each.choices and not metavar:
        help, metavar = f"{help} Choices: {', '.join(each.choices)}.", "NAME"
    # A switch that is off by default needs no --no- beside it.
    names = [f"--{each.name.replace('_', '-')}"] * (each.default is False)
    details = Option(*names, help=help, metavar=metavar, rich_help_panel=panel)
    annotation = Annotated[kind, details]
    return Parameter(each.name, Parameter.KEYWORD_ONLY, default=each.default, annotation=annotation)
