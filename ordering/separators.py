"""Finding a small separator: vertices without which a graph falls into two sides.

The graph is shrunk to a few dozen vertices, and cut there. On the way back to the full graph, the
separator is improved at each level, by moves that may make it worse for a while.
"""

from typing import NamedTuple

import numpy as np

from ordering.coarsening import Level, coarser, draw
from ordering.kernel import Array, Integer, bare_kernel, inlined, kernel

SEPARATOR = 2  # beside the sides 0 and 1
_COARSEST = 100  # vertices
_SHRINKING = 15  # of the graph on which several separators are tried
_CUTS = 3  # that are tried on the coarsest graph
_PATIENCE = 150  # moves without a gain, or thrice as many while they lose little
_LARGEST_SIDE = 0.7
_BALANCE = 1.5


class _Scratch(NamedTuple):
    """A heap of the separator's vertices by gain, and the moves that may have to be undone."""

    heap: Array
    keys: Array  # the gain, and below it the time of its last change
    place: Array  # in the heap, of a vertex of the separator
    members: Array  # of the separator, when a pass begins
    moved: Array  # v for one that left the separator, and ~v for one that entered it
    sizes: Array  # the equations of each side, and of the separator


@kernel
def bisect(graph: Level, seed: int, tries: int) -> Array:
    """Each vertex's side."""
    n, random = len(graph.weight), np.full(1, seed + 1, dtype=np.uint64)
    scratch = _Scratch(
        np.empty(n, np.int32),
        np.empty(n, np.int64),
        np.empty(n, np.int32),
        np.empty(n, np.int32),
        np.empty(2 * n, np.int32),
        np.empty(3, np.int64),
    )
    fine = _shrunk(graph, max(_COARSEST, n // _SHRINKING), random)
    best, least = np.empty(0, np.int8), np.inf
    for _ in range(tries):
        coarse = _shrunk(fine[-1], np.int64(_COARSEST), random)
        side = _carried(coarse, _first_cut(coarse[-1], scratch, random), scratch)
        if _cost(scratch.sizes) < least:
            best, least = side, _cost(scratch.sizes)
    return _carried(fine, best, scratch)


@kernel
def _shrunk(graph: Level, enough: Integer, random: Array) -> list[Level]:
    levels, total = [graph], 0
    for weight in graph.weight:
        total += weight
    while len(levels[-1].weight) > enough:
        levels.append(coarser(levels[-1], 2 * total // _COARSEST + 1, random))
        if len(levels[-1].weight) > 0.85 * len(levels[-2].weight):
            break
    return levels


@kernel
def _carried(levels: list[Level], side: Array, scratch: _Scratch) -> Array:
    """From the last level to the first."""
    if len(levels) == 1:
        _improve(levels[0], side, scratch)
    for k in range(len(levels) - 1, 0, -1):
        finer = np.empty(len(levels[k].of_finer), np.int8)
        for v, group in enumerate(levels[k].of_finer):
            finer[v] = side[np.uint32(group)]
        _improve(levels[k - 1], finer, scratch)
        side = finer
    return side


@kernel
def _first_cut(graph: Level, scratch: _Scratch, random: Array) -> Array:
    """The best of several sides that grow from a random vertex."""
    n = len(graph.weight)
    best, least = np.empty(0, np.int8), np.inf
    for _ in range(_CUTS):
        side = np.empty(n, np.int8)
        _grow(graph, draw(random, n), side, scratch.keys)
        _improve(graph, side, scratch)
        if _cost(scratch.sizes) < least:
            best, least = side, _cost(scratch.sizes)
    return best


@bare_kernel
def _grow(graph: Level, v: int, side: Array, gain: Array) -> None:
    """Side 0 takes the vertex that cuts the fewest edges, up to half. Its border separates."""
    lacking = 0
    for u in range(len(side)):
        side[u], gain[u], lacking = 1, 0, lacking + graph.weight[u]
        for at in range(graph.start[u], graph.start[u + 1]):
            gain[u] -= graph.strength[at]
    unreached = 0
    while lacking > 0 and v >= 0:
        side[v], lacking = 0, lacking - 2 * graph.weight[v]
        for at in range(graph.start[v], graph.start[v + 1]):
            u = graph.neighbours[at]
            gain[u] += 2 * graph.strength[at]
            side[u] = SEPARATOR if side[u] else 0
        v = -1
        for u in range(len(side)):
            if side[u] == SEPARATOR and (v < 0 or gain[u] > gain[v]):
                v = u
        while v < 0 and unreached < len(side):
            v, unreached = unreached if side[unreached] else -1, unreached + 1


@inlined
def _cost(sizes: Array) -> float:
    """The separator's size, with a penalty for unequal sides."""
    both = float(sizes[0] + sizes[1] + 2)
    evenness = 4.0 * (sizes[0] + 1) * (sizes[1] + 1) / both**2
    excess = max(max(sizes[0], sizes[1]) / (both + sizes[SEPARATOR]) - _LARGEST_SIDE, 0.0)
    return (sizes[SEPARATOR] + 0.01) * (1 + _BALANCE * (1 / evenness - 1) + 10 * excess)


@bare_kernel
def _improve(graph: Level, side: Array, scratch: _Scratch) -> None:
    """Move the separator towards each side in turn, until neither gains."""
    sizes, count = scratch.sizes, 0
    sizes[:] = 0
    for v in range(len(side)):
        sizes[np.uint8(side[v])] += graph.weight[v]
        scratch.members[count] = v
        count += side[v] == SEPARATOR
    to, failures = np.int64(sizes[1] < sizes[0]), 0
    for _ in range(20):
        before = _cost(sizes)
        count = _pass(graph, side, scratch, count, to)
        failures = 0 if _cost(sizes) < before else failures + 1
        if failures == 2:
            break
        to = 1 - to


@inlined
def _pass(graph: Level, side: Array, scratch: _Scratch, count: int, to: Integer) -> int:
    """A vertex that moves `to` one side pulls its neighbours of the other into the separator.

    Keep the moves up to the best point, and return the number of the separator's `members`.
    """
    heap, keys, place, members, moved, sizes = scratch
    other, length, clock = 1 - to, 0, 0
    v: Integer
    u: Integer
    for v in members[:count]:
        gain = graph.weight[v]
        for at in range(np.uint64(graph.start[v]), np.uint64(graph.start[v + 1])):
            u = np.uint32(graph.neighbours[at])
            gain -= graph.weight[u] * (side[u] == other)
        _sift_up(scratch, length, v, np.int64(gain) << 32)
        length += 1

    least, smallest, moves, kept, idle = _cost(sizes), sizes[SEPARATOR], 0, 0, 0
    while length and idle < min(3 * count, _PATIENCE) * (
        1 if sizes[SEPARATOR] > 1.1 * smallest else 3
    ):
        v, length = heap[0], length - 1
        _sift_down(scratch, length)
        side[v], moved[moves] = to, v
        sizes[to] += graph.weight[v]
        sizes[SEPARATOR] -= graph.weight[v]
        moves, idle = moves + 1, idle + 1
        for at in range(np.uint64(graph.start[v]), np.uint64(graph.start[v + 1])):
            u = np.uint32(graph.neighbours[at])
            if side[u] != other:
                continue
            weight = gain = graph.weight[u]
            for further in range(np.uint64(graph.start[u]), np.uint64(graph.start[u + 1])):
                third = np.uint32(graph.neighbours[further])
                gain -= graph.weight[third] * (side[third] == other)
                if side[third] == SEPARATOR:
                    clock += 1
                    raised = ((keys[place[third]] >> 32) + weight << 32) + clock
                    _sift_up(scratch, place[third], third, raised)
            side[u], moved[moves] = SEPARATOR, ~np.int32(u)
            sizes[other] -= weight
            sizes[SEPARATOR] += weight
            _sift_up(scratch, length, u, (np.int64(gain) << 32) + clock)
            moves, length = moves + 1, length + 1
        if _cost(sizes) < least:
            least, smallest, kept, idle = _cost(sizes), sizes[SEPARATOR], moves, 0
        elif sizes[to] > _LARGEST_SIDE * (sizes[0] + sizes[1] + sizes[SEPARATOR]):
            break

    for k in range(moves - 1, kept - 1, -1):
        v, before = (moved[k], SEPARATOR) if moved[k] >= 0 else (~moved[k], other)
        sizes[side[v]] -= graph.weight[v]
        sizes[before] += graph.weight[v]
        side[v] = before
    length = 0
    for k in range(count + kept):
        v = members[k] if k < count else ~moved[k - count]
        if v >= 0 and side[v] == SEPARATOR:
            members[length] = v
            length += 1
    return length


@inlined
def _sift_up(scratch: _Scratch, at: Integer, v: Integer, key: Integer) -> None:
    heap, keys, place, hole = scratch.heap, scratch.keys, scratch.place, np.uint32(at)
    while hole > 0:
        above = np.uint32((hole - 1) >> 1)
        if keys[above] >= key:
            break
        heap[hole], keys[hole], place[np.uint32(heap[above])] = heap[above], keys[above], hole
        hole = above
    heap[hole], keys[hole], place[np.uint32(v)] = v, key, hole


@inlined
def _sift_down(scratch: _Scratch, length: int) -> None:
    """The top is gone, and the vertex past the end takes its place."""
    heap, keys, place = scratch.heap, scratch.keys, scratch.place
    v, key, hole = heap[length], keys[length], np.uint32(0)
    while 2 * hole + 1 < length:
        below = np.uint32(2 * hole + 1)
        below = np.uint32(below + (keys[below + 1] > keys[below]))  # past the end lies `key`
        if keys[below] <= key:
            break
        heap[hole], keys[hole], place[np.uint32(heap[below])] = heap[below], keys[below], hole
        hole = below
    heap[hole], keys[hole], place[np.uint32(v)] = v, key, hole
