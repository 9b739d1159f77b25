"""Writing a model file that people can read, and that runs from any working folder."""

import os
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

_WIDTH = 98


def model_text(model: Mapping[str, Any], folder: Path, comments: Sequence[str] = ()) -> str:
    """TOML for a file in `folder`. A value may be a `Path`, or a matrix as an array."""
    document = tomlkit.document()
    for comment in comments:
        for line in textwrap.wrap("".join(filter(str.isprintable, comment)), _WIDTH):
            document.add(tomlkit.comment(line))
        document.add(tomlkit.nl())
    plain = _plain(model, folder.resolve())
    for section in (plain.get("genetic", {}), *plain.get("random", [])):
        if isinstance(section.get("relationship"), dict):
            table = tomlkit.inline_table()
            table.update(section["relationship"])
            section["relationship"] = table
    # TOML counts every key below a section's title to that section.
    for key in sorted(plain, key=lambda key: _is_section(plain[key])):
        document[key] = plain[key]
    return tomlkit.dumps(document)


def _is_section(value: Any) -> bool:
    return isinstance(value[0] if isinstance(value, list) and value else value, dict)


def _plain(value: Any, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(each, folder) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each, folder) for each in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        array = tomlkit.array()
        array.extend(value.tolist())
        return array.multiline(value.ndim > 1 and len(value) > 1)
    return _from(folder, value.resolve()) if isinstance(value, Path) else value


def _from(folder: Path, path: Path) -> str:
    """Relative where the two share a folder below the root, so that they can move together."""
    near = path.parts[:2] == folder.parts[:2]
    return Path(os.path.relpath(path, folder) if near else path).as_posix()
