"""Greedy elimination on a quotient graph, by approximate degree or approximate fill.

An eliminated vertex stays as a *clique*: the list of the vertices that it joined. A live vertex
lists its cliques and the original neighbours that no clique covers, so the fill is never stored.
Vertices with equal lists are *twins*: one stands for all, with their number as its weight.
The degree bound is that of Amestoy, Davis and Duff (1996), the fill bound that of Rothberg and
Eisenstat (1998).
"""

from typing import NamedTuple

import numpy as np

from ordering.graph import Graph
from ordering.kernel import Array, Integer, kernel
from ordering.progress import advance

_LINKS_AT_ONCE = 2**23  # that the elimination scans before it returns to Python


class _Quotient(NamedTuple):
    """The state of an elimination. A clique has the number of the pivot that made it."""

    start: Array  # where a vertex's list begins in `links`
    links: Array  # its cliques, then its neighbours
    n_cliques: Array
    n_links: Array
    weight: Array  # equations that a live vertex stands for; 0 for any other
    degree: Array  # an upper bound, twins not counted
    joined: Array  # the part of the degree that lies in the vertex's latest clique
    leader: Array  # the vertex with which this one is eliminated; itself at first
    step: Array  # when a pivot was eliminated; -1 for any other vertex
    clique_start: Array  # where a clique's members begin in the pool
    clique_length: Array
    clique_weight: Array  # -1 once a later clique has absorbed it
    pool: Array
    pivots: Array
    counters: Array  # pivots so far, pool entries in use, and the last stamp


class _Queue(NamedTuple):
    """Live vertices in doubly linked rings, one for each score; node n + s heads ring s."""

    after: Array
    before: Array


class _Scratch(NamedTuple):
    in_pivot: Array  # the pivot whose clique last held this vertex
    outside: Array  # weight of a clique outside the pivot's, valid where `measured` is the pivot
    measured: Array
    signature: Array  # the sum of a vertex's list, to find twins
    first_alike: Array
    next_alike: Array
    listed: Array  # stamps for comparing two lists


class Elimination:
    """An elimination that can pause, be copied, and go on under another score.

    `hubs` are left out and come last. Every pivot next to a hub would scan the hub's whole list,
    which takes time quadratic in its degree.
    """

    def __init__(self, graph: Graph, hubs: Array) -> None:
        n = graph.size

        def full(value: int) -> Array:
            return np.full(n, value, dtype=np.int32)

        self._hubs = hubs
        self._state = state = _Quotient(
            start=graph.start,
            links=graph.neighbours.copy(),
            n_cliques=full(0),
            n_links=np.diff(graph.start).astype(np.int32),
            weight=full(1),
            degree=full(0),
            joined=full(0),
            leader=np.arange(n, dtype=np.int32),
            step=full(-1),
            clique_start=np.zeros(n, dtype=np.int64),
            clique_length=full(0),
            clique_weight=full(-1),
            # Live cliques never hold more than the edges that they replaced.
            pool=np.empty(len(graph.neighbours) + 2 * n, dtype=np.int32),
            pivots=full(0),
            counters=np.zeros(3, dtype=np.int64),
        )
        state.weight[hubs] = 0
        self._scratch = _Scratch._make([*map(full, (-1, 0, -1, 0, -1, -1)), np.full(n, -1)])

    @property
    def finished(self) -> bool:
        return not self._state.weight.any()

    def run(self, sharing: float, score_limit: int = 2**31) -> None:
        """Eliminate while the best score is within the limit; see `_score` for `sharing`."""
        rings = np.arange(2 * len(self._state.weight) + 1)
        state, queue = self._state, _Queue(rings, rings.copy())
        remaining = _fill_queue(state, queue, sharing)
        while remaining := _eliminate(
            state, queue, self._scratch, sharing, score_limit, remaining, _LINKS_AT_ONCE
        ):
            advance(1 - remaining / len(state.weight))

    def permutation(self) -> Array:
        """The pivots of a finished elimination, each with its twins, and then the hubs."""
        step = self._state.step.astype(np.int64)
        step[self._hubs] = len(step) + np.arange(len(self._hubs))
        leader = self._state.leader
        while not np.array_equal(above := leader[leader], leader):
            leader = above
        return np.argsort(step[leader], kind="stable")


def highest_degrees(graph: Graph, above: float) -> Array:
    """The vertices whose degree is above a bound, by ascending degree."""
    degree = np.diff(graph.start)
    high = np.flatnonzero(degree > above)
    return high[np.argsort(degree[high], kind="stable")]


def dense_rows(graph: Graph) -> Array:
    """The hubs by AMD's own rule."""
    return highest_degrees(graph, max(16, 10 * np.sqrt(graph.size)))


def amd(graph: Graph) -> Array:
    """Approximate minimum degree."""
    elimination = Elimination(graph, dense_rows(graph))
    elimination.run(sharing=0.0)
    return elimination.permutation()


@kernel
def _score(degree: int, joined: int, weight: int, sharing: float) -> int:
    """The degree if `sharing` is 0; else the root of twice the fill over weight^sharing.

    Pairs within the latest clique are edges already, and twins share the cost of the others.
    """
    if sharing == 0:
        return degree
    pairs = max(float(degree) ** 2 - float(joined) ** 2, 0.0)
    return int(np.sqrt(pairs if weight == 1 else pairs / float(weight) ** sharing))


@kernel
def _fill_queue(state: _Quotient, queue: _Queue, sharing: float) -> int:
    """Return the number of live equations."""
    weight, degree, n, remaining = state.weight, state.degree, len(state.weight), 0
    for v in range(n):
        if weight[v]:
            remaining += weight[v]
            if state.counters[0] == 0:
                degree[v] = 0
                for at in range(state.start[v], state.start[v + 1]):
                    degree[v] += weight[state.links[at]]
            score = _score(degree[v], state.joined[v], weight[v], sharing)
            _enqueue(queue.after, queue.before, np.int32(v), n + score)
    return remaining


@kernel
def _eliminate(
    state: _Quotient,
    queue: _Queue,
    scratch: _Scratch,
    sharing: float,
    score_limit: int,
    remaining: int,
    budget: int,
) -> int:
    """Scan about `budget` links. Return the live equations, or 0 if no more are to go."""
    weight, degree, joined, pool = state.weight, state.degree, state.joined, state.pool
    after, before = queue
    steps, used, stamp = state.counters[0], state.counters[1], state.counters[2]
    n, best = len(weight), 0
    while remaining > 0 and budget > 0:
        while after[n + best] == n + best:
            best += 1
        if best > score_limit:
            remaining = 0
            break
        pivot = after[n + best]
        _dequeue(after, before, pivot)
        if used + n > len(pool):
            used = _compact(state, pool, state.pivots, steps)
        state.pivots[steps], state.step[pivot] = pivot, steps
        steps += 1
        remaining -= weight[pivot]
        weight[pivot] = 0

        members = pool[used : _form_clique(state, scratch.in_pivot, pool, pivot, used)]
        remaining -= _update_members(state, scratch, members, pivot)
        stamp = _merge_twins(state, scratch, members, stamp)

        size = length = 0
        for v in members:
            size += weight[v]
            budget -= state.n_links[v] + 1
        for v in members:
            _dequeue(after, before, v)
            if weight[v] == 0:
                continue
            members[length] = v
            length += 1
            joined[v] = size - weight[v]
            degree[v] = min(degree[v] + joined[v], remaining - weight[v])
            score = _score(degree[v], joined[v], weight[v], sharing)
            _enqueue(after, before, v, n + score)
            best = min(best, score)
        state.clique_start[pivot], state.clique_length[pivot] = used, length
        state.clique_weight[pivot] = size
        used += length
    state.counters[0], state.counters[1], state.counters[2] = steps, used, stamp
    return remaining


@kernel
def _enqueue(after: Array, before: Array, v: Integer, head: int) -> None:
    after[v], before[v] = after[head], head
    before[after[head]] = v
    after[head] = v


@kernel
def _dequeue(after: Array, before: Array, v: int) -> None:
    after[before[v]] = after[v]
    before[after[v]] = before[v]


@kernel
def _compact(state: _Quotient, pool: Array, pivots: Array, steps: int) -> int:
    """Close the gaps that absorbed cliques left in the pool."""
    used = 0
    for step in range(steps):
        clique = pivots[step]
        if state.clique_weight[clique] >= 0:
            for k in range(state.clique_length[clique]):
                pool[used + k] = pool[state.clique_start[clique] + k]
            state.clique_start[clique] = used
            used += state.clique_length[clique]
    return used


@kernel
def _form_clique(state: _Quotient, in_pivot: Array, pool: Array, pivot: int, end: int) -> int:
    """Append the pivot's live neighbours to the pool. Its old cliques are absorbed."""
    for k in range(state.n_links[pivot]):
        at = state.start[pivot] + k
        source, first, length = state.links, at, 1
        if k < state.n_cliques[pivot]:
            clique = state.links[at]
            if state.clique_weight[clique] < 0:
                continue
            state.clique_weight[clique] = -1
            source, first, length = pool, state.clique_start[clique], state.clique_length[clique]
        for member in range(first, first + length):
            v = source[member]
            if state.weight[v] and in_pivot[v] != pivot:
                in_pivot[v], pool[end] = pivot, v
                end += 1
    return end


@kernel
def _update_members(state: _Quotient, scratch: _Scratch, members: Array, pivot: int) -> int:
    """Prune each member's list and bound its degree outside the new clique.

    A member with nothing outside goes with the pivot; return the weight of those.
    """
    links, weight, clique_weight = state.links, state.weight, state.clique_weight
    outside, measured, in_pivot = scratch.outside, scratch.measured, scratch.in_pivot
    for v in members:
        for at in range(state.start[v], state.start[v] + state.n_cliques[v]):
            clique = links[at]
            if measured[clique] != pivot:
                measured[clique], outside[clique] = pivot, clique_weight[clique]
            outside[clique] -= weight[v]

    gone = 0
    for v in members:
        first = kept = state.start[v]
        beyond = total = 0
        for at in range(first, first + state.n_cliques[v]):
            clique = links[at]
            if outside[clique] > 0:
                beyond += outside[clique]
                total += clique
                links[kept] = clique
                kept += 1
            else:
                clique_weight[clique] = -1
        boundary = kept
        for at in range(first + state.n_cliques[v], first + state.n_links[v]):
            u = links[at]
            if weight[u] and in_pivot[u] != pivot:
                beyond += weight[u]
                total += u
                links[kept] = u
                kept += 1
        if beyond == 0:
            gone += weight[v]
            weight[v], state.leader[v] = 0, pivot
            continue
        # The pivot or one of its cliques has left the list, so there is room for the new one.
        links[kept] = links[boundary]
        links[boundary] = pivot
        state.n_cliques[v], state.n_links[v] = boundary - first + 1, kept - first + 1
        state.degree[v] = min(state.degree[v], beyond)
        scratch.signature[v] = total % len(weight)
    return gone


@kernel
def _merge_twins(state: _Quotient, scratch: _Scratch, members: Array, stamp: int) -> int:
    links, weight, n_links = state.links, state.weight, state.n_links
    first_alike, next_alike, listed = scratch.first_alike, scratch.next_alike, scratch.listed
    for v in members:
        if weight[v] == 0:
            continue
        stamp += 1
        stamped = False
        other = first_alike[scratch.signature[v]]
        while other >= 0:
            if n_links[other] == n_links[v]:
                if not stamped:
                    for at in range(state.start[v], state.start[v] + n_links[v]):
                        listed[links[at]] = stamp
                    stamped = True
                at, end = state.start[other], state.start[other] + n_links[other]
                while at < end and listed[links[at]] == stamp:
                    at += 1
                if at == end:
                    break
            other = next_alike[other]
        if other >= 0:
            weight[other] += weight[v]
            weight[v], state.leader[v] = 0, other
        else:
            next_alike[v] = first_alike[scratch.signature[v]]
            first_alike[scratch.signature[v]] = v
    for v in members:
        first_alike[scratch.signature[v]] = -1
    return stamp
