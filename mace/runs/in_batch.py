"""What a batch has done for a run of MACE, and asks of it. A run on its own has the defaults."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mace.errors import warn
from mace.inputs.international import Inputs
from mace.international.equations import Equations


@dataclass(frozen=True)
class InBatch:
    checksums: dict[str, str] | None = None
    parts: Mapping[str, Any] = field(default_factory=dict)  # of shared files, by role
    warnings: Sequence[str] = ()  # that reading those gave
    # It raises if the run must wait for more memory.
    admit: Callable[[Inputs, Equations | None], None] = lambda inputs, equations: None

    def in_place_of(self, sources: Mapping[str, Any]) -> dict[str, Any]:
        for message in self.warnings:
            warn(message)
        return {**sources, **self.parts}
