"""Keeping compiled kernels on disk, so that they are never stale, torn or mixed up.

numba's own cache looks only at the file that holds a kernel, though the machine code includes
the kernel's callees. It also numbers its files through an index, so two processes that compile
different signatures at once can each take the other's. Here an entry is one file, named for its
signature, and counts only while every source that the kernel can reach is unchanged.
"""

import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_PACKAGES = ("ordering", "factor", "mace")
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) import (\([^)]*|.*)|import ([\w.]+))", re.MULTILINE)


class KernelCache(FunctionCache):
    """Raises `RuntimeError` if no folder can be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename)
        package = function.__module__.split(".")[0]
        root = source.parents[function.__module__.count(".") + (source.stem == "__init__")]
        stem = Path(self.cache_path) / f"{source.stem}.{function.__name__}"
        self._cache_file = _Entries(stem, _fingerprint(source, root, package))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # on a full disk, the next run compiles again
            super().save_overload(signature, compiled)


class _Entries:
    """A file holds a checksum of the sources, the key and the machine code, and then that code."""

    def __init__(self, stem: Path, fingerprint: bytes) -> None:
        self._stem, self._fingerprint = stem, fingerprint

    def load(self, key: tuple[Any, ...]) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:32], content[32:]
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        path, code = self._path(key), dumps(compiled)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            partial.write_bytes(self._checksum(key, code) + code)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{self._stem.name}.*.kernel"):
            path.unlink(missing_ok=True)

    def _path(self, key: tuple[Any, ...]) -> Path:
        """By signature and machine alone, so that new code takes the place of old."""
        target = repr((*key[:2], sys.version, numba.__version__)).encode()
        return Path(f"{self._stem}.{hashlib.sha256(target).hexdigest()[:16]}.kernel")

    def _checksum(self, key: tuple[Any, ...], code: bytes) -> bytes:
        return hashlib.sha256(self._fingerprint + repr(key).encode() + code).digest()


@cache
def _fingerprint(source: Path, root: Path, package: str) -> bytes:
    """Of a module, and of all the project's modules that it imports, however indirectly."""
    digests, waiting = {}, [source]
    while waiting:
        if (path := waiting.pop()) not in digests:
            digests[path], imported = _read(path, root, package)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).digest()


@cache
def _read(source: Path, root: Path, package: str) -> tuple[bytes, list[Path]]:
    """A module's checksum, and the files that it imports. The project has no relative imports."""
    content, names = source.read_bytes(), []
    for origin, members, module in _IMPORT.findall(content.decode(errors="replace")):
        if (origin or module).split(".")[0] in (package, *_PACKAGES):
            names.append(path := root.joinpath(*(origin or module).split(".")))
            if path.is_dir():
                names += [path / name for name in ("__init__", *re.findall(r"\w+", members))]
    files = (name.with_suffix(".py") for name in names)
    return hashlib.sha256(content).digest(), [file for file in files if file.is_file()]
