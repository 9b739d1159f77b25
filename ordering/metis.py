"""Multilevel nested dissection by METIS."""

from typing import Any

import numpy as np

from ordering.graph import Graph
from ordering.kernel import Array


def require_metis() -> Any:
    """The module `pymetis`, or an `ImportError` that says how to do without it."""
    try:
        import pymetis
    except ImportError as error:
        raise ImportError(
            f"this ordering needs the package pymetis ({error}): install the extra metis, or "
            "use the ordering 'minfill'"
        ) from None
    return pymetis


def has_metis() -> bool:
    try:
        require_metis()
    except ImportError:
        return False
    return True


def metis(graph: Graph, seed: int, *, tuned: bool = False, weight: Array | None = None) -> Array:
    """Order by METIS's defaults, or as Fikse tuned it.

    He tried 20 separators in each dissection, and put last the vertices of over 50 times the
    mean degree (`pfactor` counts in tenths). `weight` has the equations of each vertex.
    """
    pymetis = require_metis()
    options = pymetis.Options()
    if seed:  # seed 0 is METIS as it comes
        options.seed = int(seed)
    if tuned:
        options.nseps, options.pfactor = 20, 500
    index = pymetis.zero_copy_dtype()
    if len(graph.neighbours) > np.iinfo(index).max:
        raise ValueError(f"this METIS has {index} indices, too few; use 'amd' or 'minfill'")
    adjacency = pymetis.CSRAdjacency(graph.start.astype(index), graph.neighbours.astype(index))
    vweights = None if weight is None else weight.astype(index)
    permutation, _ = pymetis.nested_dissection(adjacency, vweights=vweights, options=options)
    return np.asarray(permutation)
