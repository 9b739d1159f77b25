"""Multilevel nested dissection by METIS."""

import numpy as np
import pymetis

from ordering.graph import Graph
from ordering.kernel import Array


def metis(graph: Graph, seed: int, *, tuned: bool = False) -> Array:
    """Order by METIS's defaults, or as Fikse tuned it.

    He tried 20 separators in each dissection, and put last the vertices of over 50 times the
    mean degree (`pfactor` counts in tenths).
    """
    options = pymetis.Options()
    if seed:  # seed 0 is METIS as it comes
        options.seed = seed
    if tuned:
        options.nseps, options.pfactor = 20, 500
    index = pymetis.zero_copy_dtype()
    if len(graph.neighbours) > np.iinfo(index).max:
        raise ValueError(f"this METIS has {index} indices, too few; use 'amd' or 'minfill'")
    adjacency = pymetis.CSRAdjacency(graph.start.astype(index), graph.neighbours.astype(index))
    permutation, _ = pymetis.nested_dissection(adjacency, options=options)
    return np.asarray(permutation)
