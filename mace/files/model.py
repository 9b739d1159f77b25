"""The model file of `mace blup` and `mace reml`, in TOML."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mace.errors import InputError, listed
from mace.files.effects import (
    ModelSection,
    RandomSection,
    read_covariance,
    read_fixed,
    read_random,
)
from mace.files.foreign import KEYS as FOREIGN_KEYS
from mace.files.foreign import Foreign, read_section
from mace.files.formulas import Regressor
from mace.files.genomic import KEYS as GENOMIC_KEYS
from mace.files.genomic import Genomic, read_genomic
from mace.files.indexes import Indexes, read_indexes
from mace.files.related import companions
from mace.files.relationships import KEYS, named_kind, read_relationship
from mace.files.sources import Source
from mace.files.structures import KEYS as STRUCTURE_KEYS
from mace.files.structures import as_start, read_wanted
from mace.files.toml import read_toml
from mace.national.model import GENETIC, Wanted
from mace.national.solving.route import AUTO, REGULAR, Features
from mace.options.definition import option_names
from mace.options.reading import DataReading
from ordering.kernel import Array

_EFFECT = ("column", "columns", "regressors", "traits", "covariance", *STRUCTURE_KEYS, *KEYS)
_KEYS = {
    "": (
        "pedigree",
        "data",
        "traits",
        "categorical",
        "residual",
        "residual_classes",
        *(f"residual_{key}" for key in STRUCTURE_KEYS),
        "weight",
        "inbreeding",
        "fixed",
        "genetic",
        "random",
        "genomic",
        "foreign",
        "index",
        *option_names(DataReading),
    ),
    "[genomic]": GENOMIC_KEYS,
    "[foreign]": FOREIGN_KEYS,
    "[fixed]": ("traits", "classes", "covariates"),
    "[genetic]": _EFFECT,
    "[[random]]": ("name", *_EFFECT),
}


@dataclass(frozen=True)
class ModelFile:
    name: str
    pedigree: Source | None
    data: Source
    traits: list[str]
    categorical: str | None  # the trait that is
    residual: Array  # with classes, a matrix for each of `residual_levels`
    residual_classes: str | None
    residual_levels: list[str]  # none if REML is to take them from the data
    residual_unknown: Wanted
    weights: list[str]  # none, one for all traits, or one for each
    inbreeding: bool
    classes: dict[str, Array]  # as they are written, each with the traits that it is for
    covariates: dict[str, Array]
    genetic: RandomSection | None
    random: list[RandomSection]
    genomic: Genomic | None
    foreign: Foreign | None
    indexes: Indexes
    reading: dict[str, Any]  # the fields of `DataReading` that the file sets
    entries: dict[str, Any]  # as they are written

    @property
    def random_effects(self) -> list[RandomSection]:
        """With the genetic one, which comes last."""
        return [*self.random, *filter(None, [self.genetic])]

    @property
    def sources(self) -> dict[str, Source | None]:
        sources: dict[str, Source | None] = {"pedigree": self.pedigree, "data": self.data}
        if self.genomic:
            sources |= self.genomic.sources
        if self.foreign:
            sources |= self.foreign.sources
        for section in self.random_effects:
            for key, source in section.relationship.sources.items():
                sources[source_role(section, key)] = source
        return sources

    @property
    def read_files(self) -> list[Any]:
        """All that no result may overwrite."""
        sources = [*self.sources.values(), *(self.foreign.read_files if self.foreign else [])]
        return sources + [path for source in sources for path in companions(source)]

    @property
    def has_sires(self) -> bool:
        """Whether its genetic effect follows a pedigree."""
        features = self.features
        return features.genetic == "pedigree" or (
            features.is_single_step and self.pedigree is not None
        )

    @property
    def estimates_gamma(self) -> bool:
        genetic = self.genetic
        return bool(
            genetic and genetic.relationship.estimates_gamma and self.features.is_single_step
        )

    @property
    def features(self) -> Features:
        return self._genetic_features._replace(
            is_categorical=self.categorical is not None, has_foreign=self.foreign is not None
        )

    @property
    def _genetic_features(self) -> Features:
        genetic, genomic = self.genetic, self.genomic
        if genetic is None:
            return Features(bool(self.random), "none")
        if genetic.relationship.kind != "genomic":
            is_additive = genetic.relationship.kind == "pedigree"
            return Features(genetic="pedigree" if is_additive else "other")
        assert genomic is not None
        return Features(
            genetic="delta" if genomic.genotypes is None else "genotypes",
            form=genomic.form,
            j_covariate=genomic.j_covariate,
            has_metafounders=genetic.relationship.groups == "metafounders",
            has_genetic_regressors=genetic.regressors != [Regressor()],
        )


def source_role(section: RandomSection, key: str) -> str:
    return f"{section.title} {key}"


def read_model(source: Any, *, estimating: bool = False) -> ModelFile:
    """From a path, or from a dictionary of the same keys, which may hold data frames.

    If REML is `estimating` the covariances, they are starting values, and may be left out.
    """
    name, folder, entries = read_toml(source, "the model")

    def section(given: Any, title: str, shown: str | None = None) -> ModelSection:
        return ModelSection(given, name, shown or title, _KEYS[title], outer=_KEYS[""])

    def repeated(title: str, given: list[Any]) -> list[ModelSection]:
        shown = [
            f"[[{title.strip('[]')}]]" + f" number {k + 1}" * (len(given) > 1)
            for k in range(len(given))
        ]
        return [section(each, title, text) for each, text in zip(given, shown, strict=True)]

    top = section(entries, "")
    given = top.get("fixed", default=[])
    fixed = repeated("[fixed]", given) if isinstance(given, list) else [section(given, "[fixed]")]
    if isinstance(top.get("random", default=[]), dict):
        raise InputError(f"{name}: write [[random]], with two brackets, for each random effect")
    random = repeated("[[random]]", top.get("random", list, []))
    genetic = section(entries["genetic"], "[genetic]") if "genetic" in entries else None
    genomic = None
    if "genomic" in entries:
        genomic = read_genomic(section(entries["genomic"], "[genomic]"), folder)
    foreign = None
    if "foreign" in entries:
        foreign = read_section(section(entries["foreign"], "[foreign]"), folder)

    traits = top.names("traits", required=True)
    for taken in {"animal", *(("snp", "frequency") if genomic else ())} & set(traits):
        raise InputError(f"{name}: '{taken}' names a column of the results; rename that trait")
    if (categorical := _categorical(top, traits, estimating=estimating)) and len(traits) == 1:
        # The categories cannot show the scale of their liability.
        usual = {} if "residual_classes" in entries else {"residual": 1.0}
        top = section(usual | entries | {"residual_structure": "held"}, "")
    elif categorical and "residual" not in entries:
        raise InputError(
            f"{name}: the key 'residual' is missing: give the covariances of the normal traits and "
            f"of the liability of {categorical}, whose own variance is usually 1"
        )
    unknown = read_wanted(top, "residual", np.arange(len(traits)), estimating=estimating)
    residual, levels = _residual(top, traits) if unknown.has_start else (np.eye(len(traits)), [])
    if (classes := top.column("residual_classes", None)) == "":
        raise InputError(f"{name}: residual_classes must name a column")
    effects = _read_effects(genetic, random, traits, folder, genomic, estimating=estimating)
    file = ModelFile(
        name=name,
        pedigree=top.source("pedigree", folder, None),
        data=top.source("data", folder),
        traits=traits,
        categorical=categorical,
        residual=as_start(residual, unknown, f"{name}: residual") if estimating else residual,
        residual_classes=classes,
        residual_levels=levels,
        residual_unknown=unknown,
        weights=_weights(top, traits),
        inbreeding=top.get("inbreeding", bool, True),
        classes=read_fixed(fixed, "classes", traits),
        covariates=read_fixed(fixed, "covariates", traits),
        genetic=effects[-1] if genetic else None,
        random=effects[: len(random)],
        genomic=genomic,
        foreign=foreign,
        indexes=read_indexes(entries.get("index", {}), name, effects[-1] if genetic else None),
        reading=top.options(DataReading),
        entries=entries,
    )
    _require_sources(file)
    if foreign and not file.has_sires:
        raise InputError(f"{foreign.where} needs a genetic effect on a pedigree: add one")
    if genomic and file.features.has_metafounders:  # G is centred anew, and not the genotypes
        file = replace(file, genomic=replace(genomic, frequencies=None))
    return file


def _read_effects(
    genetic: ModelSection | None,
    random: list[ModelSection],
    traits: list[str],
    folder: Path,
    genomic: Genomic | None,
    *,
    estimating: bool,
) -> list[RandomSection]:
    """With the genetic one last. It takes the genotypes, unless another effect does."""
    stated, last = None, []
    if genetic:
        is_single_step = genomic and not any(named_kind(each) == "genomic" for each in random)
        stated = read_relationship(genetic, folder, "genomic" if is_single_step else "pedigree")
        last.append(read_random(genetic, traits, stated, GENETIC, estimating=estimating))
    related = [read_relationship(section, folder, None, stated) for section in random]
    pairs = zip(random, related, strict=True)
    effects = [read_random(section, traits, own, estimating=estimating) for section, own in pairs]
    names, titles = [GENETIC, "residual", *(each.name for each in effects)], [GENETIC, "residual"]
    for section, effect in zip(random, effects, strict=True):
        if "name" in section.entries and names.count(effect.name) > 1:
            raise InputError(f"{section.where}: the name '{effect.name}' is taken; choose another")
        numbered = (f"{effect.name}.{k}" for k in range(2, len(names) + 2))
        titles.append(next(title for title in (effect.name, *numbered) if title not in titles))
    pairs_of_titles = zip(effects, titles[2:], strict=True)
    return [replace(effect, title=title) for effect, title in pairs_of_titles] + last


def _require_sources(file: ModelFile) -> None:
    """An effect and the source of its relationships come together, so that neither is forgotten."""
    sections = [each for each in file.random_effects if each.relationship.is_on_animals]
    genomic, has_pedigree = file.genomic, file.pedigree is not None
    unused = ["pedigree"] * (has_pedigree and not sections)
    unused += ["genomic"] * bool(
        genomic and not any(s.relationship.needs_genotypes for s in sections)
    )
    if unused and file.genetic is None and not sections:
        raise InputError(
            f"{file.name}: the key 'genetic' is missing: add [genetic] with its columns and "
            f"covariance, or remove {unused[0]}"
        )
    if unused:
        raise InputError(
            f'{file.name}: no effect uses {unused[0]}: give one relationship = "{unused[0]}", or '
            f"remove {unused[0]}"
        )
    is_single_step = file.features.is_single_step
    for section in file.random_effects:
        stated = section.relationship
        if stated.needs_genotypes:
            is_delta = section is file.genetic and is_single_step
            if genomic is None or (genomic.genotypes is None and not is_delta):
                raise InputError(
                    f'{section.place}: relationship = "{stated.kind}" needs genotypes in [genomic]'
                )
        elif stated.is_on_animals and not has_pedigree:
            raise InputError(
                f"{file.name}: the key 'pedigree' is missing: [genetic] needs a pedigree, or "
                "genotypes in [genomic]. For unrelated animals, write [[random]] in its place"
                if "relationship" not in file.entries.get("genetic", {}) and section is file.genetic
                else f"{section.place}: relationship = \"{stated.kind}\" needs the key 'pedigree'"
            )
        if stated.groups == "metafounders" and not file.inbreeding:
            raise InputError(
                f"{section.place}: metafounders need inbreeding: remove inbreeding = false"
            )
        if stated.groups == "metafounders" and stated.kind == "genomic":
            _require_base_of_metafounders(file, section)
        elif stated.estimates_gamma and not (stated.is_on_animals and file.estimates_gamma):
            raise InputError(
                f'{section.place}: groups = "metafounders" needs gamma, the table of their '
                "relationships: give it, or genotypes in [genomic] to estimate it from"
            )
    if (
        genomic
        and not is_single_step
        and (genomic.form not in (AUTO, REGULAR) or genomic.j_covariate)
    ):
        raise InputError(
            f"{file.name}, [genomic]: form and j_covariate are for genotypes in the genetic "
            "effect, and it has none: remove them"
        )


def _require_base_of_metafounders(file: ModelFile, section: RandomSection) -> None:
    """Gamma measures them from a base with the frequency 0.5, and G must refer to the same."""
    genomic = file.genomic
    assert genomic is not None
    if section is not file.genetic or file.pedigree is None or genomic.genotypes is None:
        raise InputError(
            f"{section.place}: metafounders go with genotypes only in [genetic], and with a "
            "pedigree: remove groups and gamma"
        )
    is_half = isinstance(genomic.frequencies, float) and genomic.frequencies == 0.5
    if genomic.tune or ("frequencies" in file.entries["genomic"] and not is_half):
        raise InputError(
            f"{file.name}, [genomic]: metafounders put G and the pedigree on one base, whose "
            "allele frequencies are 0.5: remove tune and frequencies"
        )


def _categorical(top: ModelSection, traits: list[str], *, estimating: bool) -> str | None:
    if not (names := top.names("categorical")):
        return None
    if len(names) > 1 or names[0] not in traits:
        raise InputError(
            f"{top.where}: categorical takes one of the traits {listed(traits, 12)}, and not "
            f"{listed(names)}. Fit any other as a normal trait"
        )
    if "weight" in top.entries:
        raise InputError(
            f"{top.where}: a model with a categorical trait takes no weight: remove that key, and "
            "give each record a row of its own"
        )
    if estimating and (len(traits) > 1 or "residual_classes" in top.entries):
        raise InputError(
            f"{top.where}: the variances of the categorical trait {names[0]} can be estimated only "
            "for it alone, with one residual variance: remove any other traits and residual_classes"
        )
    return names[0]


def _residual(top: ModelSection, traits: list[str]) -> tuple[Array, list[str]]:
    given, where = top.get("residual"), f"{top.where}: residual"
    if "residual_classes" not in top.entries:
        if isinstance(given, dict):
            raise InputError(
                f'{where} is a table: name its column, as in residual_classes = "stage"'
            )
        return read_covariance(given, where, traits), []
    if not isinstance(given, dict) or not given:
        raise InputError(
            f"{where} must be a table with a matrix for each level of residual_classes, like "
            "residual = { early = [[4.0]], late = [[3.0]] }"
        )
    if not top.column("residual_classes") or len({*map(str, given)}) < len(given):
        raise InputError(
            f"{where}_classes must name a column, and residual each of its levels once"
        )
    matrices = [read_covariance(each, f"{where}.{level}", traits) for level, each in given.items()]
    return np.stack(matrices), [str(level) for level in given]


def _weights(top: ModelSection, traits: list[str]) -> list[str]:
    if not isinstance(top.get("weight", default=None), list):
        return [name] if (name := top.column("weight", None)) else []
    if len(names := top.names("weight", distinct=False)) != len(traits):
        raise InputError(
            f"{top.where}: weight must be one column, or a list with one for each of "
            f"{listed(traits, 12)}"
        )
    return names
