"""Timing the phases of a run, and telling a listener which one is under way."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ordering.progress import listening

Progress = Callable[[str], None]


class Phases:
    def __init__(self, progress: Progress | None) -> None:
        self.seconds: dict[str, float] = {}
        self._progress = progress or (lambda text: None)
        self._current = ""

    @contextmanager
    def __call__(self, name: str, detail: str = "") -> Iterator[None]:
        self._current, began = f"{name} {detail}".strip(), time.perf_counter()
        self._progress(self._current)
        with listening(self.advance):
            yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - began

    def advance(self, share: float) -> None:
        self._progress(f"{self._current}: {min(abs(share), 1):.0%}")
