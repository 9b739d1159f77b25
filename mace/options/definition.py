"""How an option is defined, and how a public function takes its options from the definitions."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum
from functools import cache, wraps
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, ParamSpec, Self, TypeVar, Union, get_args, get_origin

from mace.errors import InputError, nearest, require_choice

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_PROGRESS = "A function that is called with a line of text at each step."


class _UnknownOptionError(InputError, TypeError):
    pass


class Topic(StrEnum):
    """The sections of a command's help, in their order."""

    MODEL = "The model"
    PREPARING = "Preparing the proofs and the correlations"
    RESULTS = "Further results"
    READING = "Reading the files"
    ESTIMATING = "Tuning the estimation"
    SOLVER = "Tuning the solver"


class Definition(NamedTuple):
    name: str
    default: Any
    kinds: tuple[type, ...]  # that a value may have; a flag has the first
    choices: tuple[str, ...]
    help: str
    metavar: str | None
    topic: Topic | None


def option(
    default: Any, help: str, metavar: str | None = None, *, topic: Topic | None = None
) -> Any:
    """A field of an `OptionSet`. With a `metavar`, the set checks the choices by itself."""
    return field(default=default, metadata={"help": help, "metavar": metavar, "topic": topic})


@dataclass(frozen=True)
class OptionSet:
    """Options that belong together. The class holds each one's default under its name."""

    def __post_init__(self) -> None:
        for each in self.definitions():
            value = getattr(self, each.name)
            if each.choices and not each.metavar and value is not each.default:
                require_choice(each.name.replace("_", " "), value, each.choices)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """From those of the arguments that belong to this set."""
        names = arguments.keys() & {each.name for each in fields(cls)}
        return cls(**{name: arguments[name] for name in names})

    @classmethod
    @cache
    def definitions(cls) -> list[Definition]:
        return [
            Definition(each.name, each.default, *_kinds_and_choices(each.type), **each.metadata)
            for each in fields(cls)
        ]


def option_names(*sets: type[OptionSet]) -> list[str]:
    return [each.name for options in sets for each in options.definitions()]


def _kinds_and_choices(annotation: Any) -> tuple[tuple[type, ...], tuple[str, ...]]:
    is_union = get_origin(annotation) in (Union, UnionType)
    members = [m for m in (get_args(annotation) if is_union else [annotation]) if m is not NoneType]
    if get_origin(members[0]) is Literal:
        return (str,), get_args(members[0])
    return tuple(get_origin(member) or member for member in members), ()


def takes(
    *sets: type[OptionSet],
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Mark a public function, whose signature names the options of these sets.

    Their help takes the place of the line `{options}` in its docstring, and a misspelt option gets
    a suggestion.
    """

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        known = inspect.signature(function).parameters

        @wraps(function)
        def checked(*positional: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
            for name in named.keys() - known:
                raise _UnknownOptionError(
                    f"unknown option '{name}'{nearest(name, known)}: choose from {', '.join(known)}"
                )
            return function(*positional, **named)

        entries = [_entry(each) for options in sets for each in options.definitions()]
        entries.append(f"progress : callable, optional\n    {_PROGRESS}")
        checked.__doc__ = (inspect.getdoc(function) or "").replace("{options}", "\n".join(entries))
        return checked

    return decorate


def _entry(each: Definition) -> str:
    """In NumPy's style."""
    kinds = " or ".join(kind.__name__ for kind in each.kinds)
    if each.choices:
        kinds = "{" + ", ".join(map(repr, each.choices)) + "}"
    default = "optional" if each.default is None else f"default {each.default!r}"
    text = textwrap.fill(each.help, 96, initial_indent=" " * 4, subsequent_indent=" " * 4)
    return f"{each.name} : {kinds}, {default}\n{text}"
