"""A file's bytes as numbered lines of text. A workbook and a Parquet file give lines too."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from factor.memory import address_space_left, available_memory
from mace.errors import InputError, warn
from mace.files.containers import container_text, is_container

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEAD = 4096
_CHUNK = 2**24
_SMALL, _ADDRESSES = 2**16, 48  # polars reserves this much for each byte, and aborts if it cannot
_COPIES = 8  # the memory that reading takes, for each byte of text


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """The file's bytes, unpacked if it is gzipped, with `peek`."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}): copy it again") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None


def read_bytes(path: Path) -> bytes:
    with _opened(path) as file:
        return _whole(file, path)


def _whole(file: Any, path: Path) -> bytes:
    chunks, most = [file.read(_CHUNK)], 0
    while chunk := file.read(_CHUNK):
        chunks.append(chunk)
        most = most or available_memory() // _COPIES
        if max(len(chunks) * _CHUNK, path.stat().st_size) > most:
            raise InputError(
                f"{path} holds over {most / 1e9:.1f} GB, the most that the free memory can read: "
                "remove further columns, or use a machine with more memory"
            )
    content = b"".join(chunks)
    if len(content) > _SMALL and _ADDRESSES * len(content) > address_space_left():
        raise MemoryError(f"the memory that ulimit allows is too little to read {path}: raise it")
    return content


def _marked_encoding(head: bytes, path: Path) -> str | None:
    """By its mark; or UTF-16 by the zeros in every other byte of Latin text."""
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and b"\0" in head:
        even, odd = (head[k:_HEAD:2].count(0) / len(head[:_HEAD]) for k in (0, 1))
        if max(even, odd) < 0.4 or min(even, odd) > 0.02:
            raise InputError(f"{path} is not plain text: save it as CSV in UTF-8, xlsx or Parquet")
        return "utf-16-le" if odd > even else "utf-16-be"
    return encoding


def _warn_of_code_page(path: Path, line: int) -> None:
    warn(
        f"{path}, line {line}: not UTF-8, so the file is read as Windows-1252. If accents come "
        "out wrong, save it as UTF-8"
    )


def read_text(path: Path) -> str:
    content = read_bytes(path)
    if is_container(content):
        return container_text(content, path)
    encoding = _marked_encoding(content, path)
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    if encoding is not None:
        raise InputError(f"{path}, line {line}: this is not valid {encoding}; save it as UTF-8")
    _warn_of_code_page(path, line)
    return content.decode("cp1252", errors="replace")


def read_lines(path: Path) -> pl.DataFrame:
    """The columns `line`, counted from 1, and `text`. Lines without content are left out."""
    text = read_text(path).rstrip("\x1a")  # the end-of-file mark of DOS
    text = text.replace("\ufeff", "")  # of files that were joined
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = pl.Series("text", [text]).str.split("\n")[0]
    numbered = pl.DataFrame({"text": lines}).with_row_index("line", offset=1)
    return numbered.filter(pl.col("text").str.contains(r'[^\s,;"]'))


def stream_lines(path: Path) -> Iterator[str]:
    """Every line, one at a time, for a file too large to hold as text."""
    with _opened(path) as file:
        head = file.peek(_HEAD)
        if is_container(head):
            yield from container_text(_whole(file, path), path).split("\n")
            return
        encoding, warned = _marked_encoding(head, path), False
        errors = "replace" if encoding else "surrogateescape"
        with io.TextIOWrapper(file, encoding or "utf-8-sig", errors) as text:
            for number, line in enumerate(text, 1):
                try:
                    line.isascii() or line.encode()
                except UnicodeEncodeError:
                    line = line.encode(errors=errors).decode("cp1252", errors="replace")
                    if not warned:
                        _warn_of_code_page(path, number)
                    warned = True
                yield line.rstrip("\n\x1a")
