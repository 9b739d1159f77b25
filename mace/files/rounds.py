"""The rounds of REML on disk, from which a stopped run resumes."""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from mace.errors import warn
from mace.files.output import Output, replace_file, set_aside
from mace.files.sources import FilePath
from mace.mixed.reml.estimate import Round

_NAME = "reml-rounds.json"
_VERSION = 1


class RoundsFile:
    """The journal of `mace.mixed.reml`, in the folder `out`. It is none of the run's `inputs`.

    A checksum tells a whole file of ours from any other, which is never written over or removed.
    """

    def __init__(self, out: FilePath, inputs: Iterable[Any] = ()) -> None:
        self.path = Output(out, (), inputs, record=_NAME).folder / _NAME
        self._is_claimed = False

    def earlier(self, key: str) -> list[Round]:
        """The rounds last kept under this key."""
        if (kept := self._read()) is None:
            return []
        if kept["key"] != key:
            warn(
                f"{self.path} holds the rounds of a run with other data, model or options, so this "
                "run starts afresh and replaces them"
            )
            return []
        return list(kept["rounds"])

    def keep(self, key: str, rounds: list[Round]) -> None:
        if not self._is_claimed and os.path.lexists(self.path) and self._read() is None:
            set_aside(self.path)
        self._is_claimed = True
        content = {"format_version": _VERSION, "key": key, "rounds": rounds}
        text = json.dumps(content | {"checksum": _checksum(content)}) + "\n"
        replace_file(self.path, lambda path: path.write_text(text, encoding="utf-8"))

    def remove(self) -> None:
        """Once the results are written."""
        if self._read() is not None:
            self.path.unlink(missing_ok=True)

    def _read(self) -> dict[str, Any] | None:
        """None unless the file is as this version left it."""
        with suppress(OSError, ValueError, RecursionError):
            content = json.loads(self.path.read_bytes()) if self.path.is_file() else None
            if isinstance(content, dict) and content.get("format_version") == _VERSION:
                stated = content.pop("checksum", None)
                return content if stated == _checksum(content) else None
        return None


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
