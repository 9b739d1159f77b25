"""The sections [index.NAME] of a model file: weighted sums of the breeding values."""

import math
from typing import Any

from mace.errors import InputError, listed, nearest
from mace.files.effects import RandomSection
from mace.files.toml import Section

Indexes = dict[str, dict[str, float]]  # each one's weights, by column of the breeding values


def read_indexes(given: Any, file: str, genetic: RandomSection | None) -> Indexes:
    if not isinstance(given, dict) or not all(isinstance(each, dict) for each in given.values()):
        raise InputError(f"{file}: give each index a name and a section, like [index.profit]")
    indexes = {}
    for name, entries in given.items():
        section = Section(entries, file, f"[index.{name}]", list(entries))
        if genetic is None:
            raise InputError(
                f"{section.where} sums breeding values, and the model has no [genetic]"
            )
        labels = [
            label for label, shown in zip(genetic.labels, genetic.shown, strict=True) if shown
        ]
        if name in ("", "animal", *genetic.labels) or "@" in name:
            raise InputError(f"{section.where}: that name is not free for a column: choose another")
        for key in (key for key in entries if key not in labels and "@" not in key):
            raise InputError(
                f"{section.where}: '{key}'{nearest(key, labels)} is no column of the breeding "
                f"values: choose from {listed(labels, 12)}"
            )
        weights = {key: float(section.get(key, float)) for key in entries}
        if not any(weights.values()) or not all(map(math.isfinite, weights.values())):
            raise InputError(f"{section.where} needs finite weights, such as {labels[0]} = 1.0")
        indexes[str(name)] = weights
    return indexes
