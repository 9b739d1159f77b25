"""Changing the example's files, and solving them."""

from pathlib import Path

import mace

FILES = ("pedigree.csv", "proofs.csv", "parameters.csv")
NUMBERED = "animal,sire,dam"


def by_line(change):
    return lambda text: "".join(change(line.split(",")) + "\n" for line in text.splitlines())


def solved(file=None, **options):
    if file == "milk.csv":
        return mace.blup("model.toml", **options).breeding_values.sort("animal")
    return mace.solve(*FILES, **options).international.select("animal", "NLD", "CAN").sort("animal")


def parents_by_id(pedigree):
    ids = [*pedigree.ids, None]
    return {ids[i]: (ids[s], ids[d]) for i, (s, d) in enumerate(pedigree.parents.T)}


def rewrite(file, change):
    Path(file).write_text(change(Path(file).read_text()))


def edit(file, old, new):
    """Replace the first `old`, which must be there."""
    assert old in Path(file).read_text(), f"{file} lacks {old!r}"
    rewrite(file, lambda text: text.replace(old, new, 1))
