"""A file's bytes as numbered lines of text."""

import codecs
import gzip
import zlib
from pathlib import Path

import polars as pl

from mace.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}): copy it again") from None


def read_text(path: Path) -> str:
    content = read_bytes(path)
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content:
        raise InputError(f"{path} is not plain text: save it as CSV in UTF-8")
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    if encoding is not None:
        raise InputError(f"{path}, line {line}: this is not valid {encoding}; save it as UTF-8")
    warn(
        f"{path}, line {line}: not UTF-8, so the file is read as Windows-1252. If accents come "
        "out wrong, save it as UTF-8"
    )
    return content.decode("cp1252", errors="replace")


def read_lines(path: Path) -> pl.DataFrame:
    """The columns `line`, counted from 1, and `text`. Lines without content are left out."""
    text = read_text(path).rstrip("\x1a")  # the end-of-file mark of DOS
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = pl.Series("text", [text]).str.split("\n")[0]
    numbered = pl.DataFrame({"text": lines}).with_row_index("line", offset=1)
    return numbered.filter(pl.col("text").str.contains(r'[^\s,;"]'))
