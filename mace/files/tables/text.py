"""A file's bytes as numbered lines of text. A workbook and a Parquet file give lines too."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from factor.memory import address_space_left, available_memory
from mace.errors import InputError, warn
from mace.files.tables.containers import container_text, is_container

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
_BLOCK, _PART = 2**23, 2**20  # characters
_KEEP_BYTES = "surrogateescape"
# bgzip writes many small gzip files in a row, each marked BC, and ends with this empty one.
_BGZIP_END = bytes.fromhex("1f8b08040000000000ff0600424302001b00" + "03" + "00" * 9)

Lines = Iterator[tuple[int, str]]  # each with its number


class _Bgzip:
    """A file's packed bytes. Cut between two blocks, it would still be good gzip."""

    def __init__(self, file: io.BufferedReader, path: Path) -> None:
        self._file, self._path, self._tail = file, path, b""

    def read(self, size: int = -1) -> bytes:
        content = self._file.read(size)
        self._tail = (self._tail + content[-len(_BGZIP_END) :])[-len(_BGZIP_END) :]
        if size and not content and self._tail != _BGZIP_END:
            raise InputError(
                f"{self._path} lacks the block that ends every bgzip file, so it has been cut "
                "short: copy or export it again. If you know it to be whole, unpack it with gunzip"
            )
        return content


def _unpacked(file: io.BufferedReader, path: Path) -> Any:
    head = file.peek(len(_BGZIP_END))
    if not head.startswith(_BGZIP_END[:2]):
        return file
    is_bgzip = head[:4] == _BGZIP_END[:4] and head[12:16] == _BGZIP_END[12:16]
    packed: Any = _Bgzip(file, path) if is_bgzip else file
    return gzip.GzipFile(fileobj=packed)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """The file's bytes, unpacked if it is gzipped, with `peek`."""
    try:
        with path.open("rb") as file:
            yield _unpacked(file, path)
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


def _warn_of_code_page(path: Path | str, line: int) -> None:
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
    lines = pl.concat(pl.Series("text", [part]).str.split("\n")[0] for part in _in_parts(text))
    numbered = pl.DataFrame({"text": lines.rechunk()}).with_row_index("line", offset=1)
    return numbered.filter(pl.col("text").str.contains(r'[^\s,;"]'))


def _in_parts(text: str) -> Iterator[str]:
    """Of whole lines. To split a long text at once, polars would take several copies of it."""
    first = 0
    while (end := text.find("\n", first + _PART)) >= 0:
        yield text[first:end]
        first = end + 1
    yield text[first:]


class TextStream:
    """Text that is too large to hold, by the line or by the block. Both go on where it stands."""

    def __init__(self, name: str, text: io.TextIOWrapper, unit: str = "line", first: int = 1):
        self.name, self.unit = name, unit
        self._text, self._number, self._warned = text, first, False

    def where(self, number: int) -> str:
        return f"{self.name}, {self.unit} {number}"

    def lines(self) -> Lines:
        """Those with any content."""
        while line := self._text.readline():
            number, self._number = self._number, self._number + 1
            line = self._decoded(line, number).rstrip("\n\x1a")
            if re.search(r'[^\s,;"]', line):
                yield number, line

    def block(self) -> tuple[int, str]:
        """Many whole lines, with the number of the first. At the end there are none."""
        block = self._text.read(_BLOCK) + self._text.readline()
        number, self._number = self._number, self._number + block.count("\n")
        return number, self._decoded(block, number).rstrip("\x1a")

    def _decoded(self, text: str, number: int) -> str:
        try:
            text.isascii() or text.encode()
        except UnicodeEncodeError as error:
            if not self._warned:
                _warn_of_code_page(self.name, number + text.count("\n", 0, error.start))
            self._warned = True
            return text.encode(errors=_KEEP_BYTES).decode("cp1252", errors="replace")
        return text


def held_text(text: str) -> io.TextIOWrapper:
    """At a byte a character, where a StringIO would take four."""
    content = io.BytesIO(text.encode(errors="replace"))
    return io.TextIOWrapper(content, "utf-8", newline="\n")


@contextmanager
def streamed(path: Path, name: str) -> Iterator[TextStream]:
    with _opened(path) as file:
        head = file.peek(_HEAD)
        if is_container(head):
            text = held_text(container_text(_whole(file, path), path))
        elif encoding := _marked_encoding(head, path):
            text = io.TextIOWrapper(file, encoding, "replace")
        else:
            text = io.TextIOWrapper(file, "utf-8-sig", _KEEP_BYTES)
        with text:
            yield TextStream(name, text)
