"""The options of `mace submit`, and those of `mace blup` that prepare for it."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass

from mace.errors import InputError
from mace.options.definition import OptionSet, Topic, option
from mace.options.inference import Texts
from mace.options.national import as_texts


@dataclass(frozen=True)
class DaughterOptions(OptionSet):
    daughters: bool = option(
        False,
        "Also write daughters.csv, with each sire's daughters, their herds, their yield deviation "
        "and their effective number. mace submit needs it.",
        topic=Topic.RESULTS,
    )
    herd: str | None = option(
        None,
        "With --daughters, take the herds from this column of the data. The default is herd.",
        "COLUMN",
        topic=Topic.RESULTS,
    )

    def __post_init__(self) -> None:
        if self.herd is not None and not self.daughters:
            raise InputError("--herd needs --daughters")


@dataclass(frozen=True)
class SubmissionOptions(OptionSet):
    traits: Texts | None = option(
        None,
        "Send only this trait, under Interbull's code of three characters, as in milk=mil. By "
        "default all are sent under their own names.",
        "TRAIT=CODE",
    )
    lower_is_better: Texts | None = option(
        None, "Say that lower proofs are better in the trait with this code.", "CODE"
    )
    date: str | None = option(
        None, "The day of the evaluation, such as 2026-04-07. The default is today.", "DAY"
    )
    base_code: str | None = option(
        None, "Interbull's code for the base of the proofs, such as H25CB20.", "CODE"
    )

    def __post_init__(self) -> None:
        for name in ("traits", "lower_is_better"):
            object.__setattr__(self, name, as_texts(getattr(self, name)))
        with suppress(ValueError):
            day = (
                datetime.date.today()
                if self.date is None
                else datetime.date.fromisoformat(str(self.date))
            )
            object.__setattr__(self, "date", day.isoformat())
            return
        raise InputError(f"write --date like 2026-04-07, and not '{self.date}'")


def require_code(what: str, code: str, pattern: str, advice: str) -> None:
    if not (isinstance(code, str) and re.fullmatch(pattern, code)):
        raise InputError(f"the {what} '{code}' does not fit Interbull's files: {advice}")
