"""Lines of words, with numbers and file names as a Fortran program takes them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mace.errors import InputError
from mace.files.sources import as_path, file_size
from mace.files.tables.text import read_lines
from ordering.kernel import Array

_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?")
_REPEATED = re.compile(r"(?:(\d{1,6})\*)?(.*)")  # 3*0.5 is three times 0.5


@dataclass(frozen=True)
class Line:
    path: Path
    number: int
    words: list[str]

    def __str__(self) -> str:
        return f"{self.path}, line {self.number}"

    def error(self, problem: str) -> InputError:
        return InputError(f"{self}: {problem}")

    def real(self, word: str) -> float:
        if not (found := _REAL.fullmatch(word)):
            raise self.error(f"'{word}' is not a number: write it like 12.5, or put a # before it")
        return float(f"{found[1]}e{found[2] or found[3] or 0}")

    def integers(self, start: int = 0) -> list[int]:
        """Those from the word `start` on, up to any text that follows them."""
        found = []
        for word in self.words[start:]:
            if not _REAL.fullmatch(word.split(",")[0]):
                break
            if not re.fullmatch(r"\+?\d{1,10}(\.0*)?", word):
                raise self.error(f"'{word}' must be a whole number of 0 or more: correct it")
            found.append(int(float(word)))
        return found

    def file(self, name: str) -> Path:
        """BLUPF90 looks in its working folder, which is nearly always the parameter file's."""
        given = as_path(name.strip("'\""))
        for path in (self.path.parent / given, given):
            if file_size(path) is not None:
                return path
        raise self.error(
            f"there is no file {given}, neither beside this file nor in the working folder: "
            "put it there, or correct its name"
        )


def read_words(path: Path) -> list[Line]:
    """Without comments and empty lines."""
    rows = read_lines(path).iter_rows()
    lines = (Line(path, number, text.partition("#")[0].split()) for number, text in rows)
    return [line for line in lines if line.words]


def reals(lines: Sequence[Line]) -> Array:
    """All their numbers, however they are spread over the lines."""
    found: list[float] = []
    for line in lines:
        for word in " ".join(line.words).replace(",", " ").split():
            times, number = _REPEATED.findall(word)[0]
            found += [line.real(number)] * int(times or 1)
    return np.array(found)
