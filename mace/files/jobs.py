"""The file of `mace batch`: a list of jobs, each with the flags of its command as its keys."""

import re
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from mace.errors import InputError
from mace.files.conditions import are_conditions
from mace.files.toml import Section, read_toml
from mace.options import correlations
from mace.options.definition import OptionSet, option_names
from mace.options.international import Options
from mace.options.reading import DataReading
from mace.options.tools import Resources

_NEEDED = ("pedigree", "proofs", "parameters")
_FOR_BOTH = ("trait_info", "residual_correlations")
_OPTIONAL = {"solve": (*_FOR_BOTH, "animals", "base", "compare"), "correlations": _FOR_BOTH}
_SETS: dict[str, tuple[type[OptionSet], ...]] = {
    "solve": (Options, DataReading),
    "correlations": correlations.SETS,
}
_FLAGS = {
    command: (*_NEEDED, *_OPTIONAL[command], *option_names(*sets))
    for command, sets in _SETS.items()
}
_ANY_FLAG = tuple(dict.fromkeys(flag for flags in _FLAGS.values() for flag in flags))
_JOB = ("name", "command", *_ANY_FLAG)
_TOP = ("out", *option_names(Resources), "job", *_JOB[1:])
_LISTED = {"breed": "breeds", "trait": "traits"}
SUMMARY, RECORD = "jobs.csv", "batch.json"


@dataclass(frozen=True)
class Job:
    name: str
    sources: dict[str, Path]
    options: dict[str, Any]
    command: str = "solve"

    def option_sets(self) -> list[OptionSet]:
        return [each.of(self.options) for each in _SETS[self.command]]


@dataclass(frozen=True)
class JobFile:
    jobs: list[Job]
    out: Path | None
    resources: dict[str, Any]  # the options of `Resources` that it sets


def read_jobs(source: Any) -> JobFile:
    """The top's keys are every job's defaults. Lists of breeds and traits give a job a pair."""
    name, folder, entries = read_toml(source, "the batch")
    top = Section(entries, name, "", (*_TOP, *_LISTED.values()))
    defaults = {key: value for key, value in entries.items() if key in (*_JOB, *_LISTED.values())}
    if isinstance(top.get("job", default=[]), dict):
        raise InputError(f"{name}: write [[job]], with two brackets, for each job")
    jobs = []
    for number, own in enumerate(top.get("job", list, [{}]), 1):
        title = f"[[job]] {number}" * ("job" in entries)
        section = Section(own, name, title, (*_JOB, *_LISTED.values()), outer=_TOP)
        # A job's breed or breeds replace both of the top's, and so do its traits.
        replaced = {key for pair in _LISTED.items() if set(pair) & set(own) for key in pair}
        merged = {key: value for key, value in defaults.items() if key not in replaced} | own
        command = (section if "command" in own else top).choice("command", _FLAGS, Job.command)
        _require_flags(section, {command})
        jobs += _expanded(Section(merged, name, title, list(merged)), command, folder.absolute())
    seen = {SUMMARY, RECORD}
    for job in jobs:
        if job.name.casefold() in seen:
            raise InputError(f"{name}: the name '{job.name}' is taken: give each job its own name")
        seen.add(job.name.casefold())
    if not jobs:
        raise InputError(f"{name} lists no job: add breeds and traits, or a [[job]]")
    _require_flags(top, {job.command for job in jobs})
    return JobFile(jobs, top.source("out", folder, None), top.options(Resources))


def _require_flags(section: Section, commands: set[str]) -> None:
    """A key at the top holds for the jobs whose command has it, and there must be one."""
    for key in section.entries:
        takers = [command for command, flags in _FLAGS.items() if key in flags]
        if takers and commands.isdisjoint(takers):
            raise InputError(
                f"{section.where}: the key '{key}' belongs to `mace {takers[0]}`: remove it, or "
                f'give command = "{takers[0]}"'
            )


def _expanded(section: Section, command: str, folder: Path) -> list[Job]:
    lists = [
        section.get(many, list, [section.get(one, str, None)]) for one, many in _LISTED.items()
    ]
    options = section.options(*_SETS[command])
    paths = {
        key: str(section.source(key, Path()))
        for key in (*_NEEDED, *_OPTIONAL[command])
        if key in _NEEDED or key in section.entries
    }
    if are_conditions(section.entries.get("base")) and "base" in paths:
        options["base"] = section.entries["base"]
        del paths["base"]
    jobs = []
    for pair in product(*lists):
        labels = {
            key: str(value) for key, value in zip(_LISTED, pair, strict=True) if value is not None
        }
        name = _filled(section.get("name", str, "-".join(labels.values())), labels, section)
        if not re.fullmatch(r"\w[\w.+ -]{0,99}", name):
            raise InputError(
                f"{section.where}: '{name}' cannot name a job's folder: give a name of letters, "
                "digits and hyphens, or a breed and a trait"
            )
        sources = {key: folder / _filled(path, labels, section) for key, path in paths.items()}
        jobs.append(Job(name, sources, options | labels, command))
        try:
            jobs[-1].option_sets()
        except InputError as error:
            raise InputError(f"{section.where}: {error}") from None
    return jobs


def _filled(text: str, labels: dict[str, str], section: Section) -> str:
    for key in _LISTED:
        if f"{{{key}}}" in text and key not in labels:
            raise InputError(
                f"{section.where}: '{text}' needs a {key}: add the key {key} or {key}s"
            )
        text = text.replace(f"{{{key}}}", labels.get(key, ""))
    return text
