"""Greedy elimination on a quotient graph, by approximate degree or approximate fill.

An eliminated vertex stays as a *clique*: the list of the vertices that it joined. A live vertex
lists its cliques and the original neighbours that no clique covers, so the fill is never stored.
Vertices with equal lists are *twins*: one stands for all, with their number as its weight.
The degree bound is that of Amestoy, Davis and Duff (1996), the fill bound that of Rothberg and
Eisenstat (1998).
"""

import copy
from typing import NamedTuple

import numpy as np

from ordering.forests import roots, sorted_by
from ordering.graph import Graph
from ordering.kernel import Array, Integer, bare_kernel, inlined
from ordering.progress import advance

_SMALL_WEIGHTS = np.arange(1.0, 129.0)
_LINKS_AT_ONCE = 2**23  # that the elimination scans before it returns to Python


class _Quotient(NamedTuple):
    """The state of an elimination. A clique has the number of the pivot that made it."""

    start: Array  # where a vertex's list begins in `links`
    links: Array  # its cliques, then its neighbours
    n_cliques: Array
    n_links: Array
    stage: Array  # a vertex waits until its stage has come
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


class _Rule(NamedTuple):
    sharing: float
    shares: Array  # weight^-sharing, for the small weights
    limit: int  # the highest score of a pivot. One more ring holds all that may not go
    stage: int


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

    def __init__(self, graph: Graph, hubs: Array, weight: Array | None = None) -> None:
        n = graph.size

        def full(value: int) -> Array:
            return np.full(n, value, dtype=np.int32)

        self._hubs = hubs
        self._state = state = _Quotient(
            start=graph.start,
            links=graph.neighbours.astype(np.uint32),  # as indices, they need no test of sign
            n_cliques=full(0),
            n_links=np.diff(graph.start).astype(np.int32),
            stage=full(0),
            weight=full(1) if weight is None else weight.copy(),
            degree=full(0),
            joined=full(0),
            leader=np.arange(n, dtype=np.int32),
            step=full(-1),
            clique_start=np.zeros(n, dtype=np.int64),
            clique_length=full(0),
            clique_weight=full(-1),
            # Live cliques never hold more than the edges that they replaced.
            pool=np.empty(len(graph.neighbours) + 2 * n, dtype=np.uint32),
            pivots=full(0),
            counters=np.zeros(3, dtype=np.int64),
        )
        self._equations = int(state.weight.sum())
        state.weight[hubs] = 0
        self._scratch = _Scratch(
            in_pivot=full(-1),
            outside=full(0),
            measured=full(-1),
            signature=np.zeros(n, dtype=np.uint32),
            first_alike=np.full(2 ** n.bit_length(), -1, dtype=np.int32),
            next_alike=full(-1),
            listed=np.full(n, -1),
        )

    def copy(self) -> "Elimination":
        twin = copy.copy(self)
        twin._state = _Quotient._make(array.copy() for array in self._state)
        twin._scratch = _Scratch._make(array.copy() for array in self._scratch)
        return twin

    @property
    def live(self) -> Array:
        """The vertices that are still to go, one for each set of twins, without the hubs."""
        return np.flatnonzero(self._state.weight)

    def hold_back(self, vertices: Array, stages: Array) -> None:
        self._state.stage[vertices] = stages

    def run(self, sharing: float, score_limit: float = np.inf, stage: int = 0) -> None:
        """Eliminate while the best score is within the limit; see `_score` for `sharing`.

        Vertices of a later stage stay, unless one becomes the twin of a vertex that may go.
        """
        limit, shares = int(min(score_limit, self._equations)), _SMALL_WEIGHTS**-sharing
        rings = np.arange(len(self._state.weight) + limit + 2, dtype=np.uint32)
        state, queue, rule = (
            self._state,
            _Queue(rings, rings.copy()),
            _Rule(sharing, shares, limit, stage),
        )
        remaining = _fill_queue(state, queue, rule)
        while remaining := _eliminate(state, queue, self._scratch, rule, remaining, _LINKS_AT_ONCE):
            advance(1 - remaining / self._equations)

    def remainder(self) -> tuple[Graph, Array]:
        """The graph of the `live` vertices with its fill written out, and their weights."""
        live, n = self.live, len(self._state.weight)
        number, start = np.full(n, -1, dtype=np.int32), np.zeros(len(live) + 1, dtype=np.int64)
        number[live] = np.arange(len(live))
        for _ in ("count", "list"):
            neighbours = np.empty(start[-1], dtype=np.int32)
            _write_out(self._state, live, number, np.full(n, -1, np.int32), start, neighbours)
        return Graph(start, neighbours), self._state.weight[live]

    def permutation(self, rest: Array | None = None) -> Array:
        """The pivots, the `live` vertices in the order of `rest`, and then the hubs.

        Each comes with its twins.
        """
        step, leader = self._state.step.copy(), self._state.leader
        last = self._hubs if rest is None else np.concatenate([rest, self._hubs])
        step[last] = self._state.counters[0] + np.arange(len(last))
        return sorted_by(step[roots(leader)])


def amd(graph: Graph) -> Array:
    """Approximate minimum degree."""
    elimination = Elimination(graph, graph.dense_rows())
    elimination.run(sharing=0.0)
    return elimination.permutation()


@inlined
def _score(state: _Quotient, v: Integer, rule: _Rule) -> int:
    """The degree if `sharing` is 0; else the root of twice the fill over weight^sharing.

    Pairs within the latest clique are edges already, and twins share the cost of the others.
    """
    if state.stage[v] > rule.stage:
        return rule.limit + 1
    score, weight = float(state.degree[v]), state.weight[v]
    if rule.sharing:
        pairs = max(score**2 - float(state.joined[v]) ** 2, 0.0)
        is_small = weight <= len(rule.shares)
        share = rule.shares[np.uint32(weight - 1)] if is_small else float(weight) ** -rule.sharing
        score = np.sqrt(pairs * share)
    return min(int(score), rule.limit + 1)


@bare_kernel
def _fill_queue(state: _Quotient, queue: _Queue, rule: _Rule) -> int:
    """Return the number of live equations."""
    weight, degree, n, remaining = state.weight, state.degree, len(state.weight), 0
    for v in range(n):
        if weight[v]:
            remaining += weight[v]
            if state.counters[0] == 0:
                degree[v] = 0
                for at in range(state.start[v], state.start[v + 1]):
                    degree[v] += weight[state.links[at]]
            vertex = np.uint32(v)
            _enqueue(queue.after, queue.before, vertex, n + _score(state, vertex, rule))
    return remaining


@bare_kernel
def _eliminate(
    state: _Quotient,
    queue: _Queue,
    scratch: _Scratch,
    rule: _Rule,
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
        if best > rule.limit:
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
            score = _score(state, v, rule)
            _enqueue(after, before, v, n + score)
            best = min(best, score)
        state.clique_start[pivot], state.clique_length[pivot] = used, length
        state.clique_weight[pivot] = size
        used += length
    state.counters[0], state.counters[1], state.counters[2] = steps, used, stamp
    return remaining


@inlined
def _span(first: Integer, length: Integer) -> range:
    return range(np.uint64(first), np.uint64(first + length))


@inlined
def _enqueue(after: Array, before: Array, v: Integer, head: int) -> None:
    after[v], before[v] = after[head], head
    before[after[head]] = v
    after[head] = v


@inlined
def _dequeue(after: Array, before: Array, v: int) -> None:
    after[before[v]] = after[v]
    before[after[v]] = before[v]


@inlined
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


@inlined
def _form_clique(state: _Quotient, in_pivot: Array, pool: Array, pivot: int, end: int) -> int:
    """Append the pivot's live neighbours to the pool. Its old cliques are absorbed."""
    for k in range(state.n_links[pivot]):
        source, first, length = _reached(state, pivot, k)
        if k < state.n_cliques[pivot]:
            state.clique_weight[state.links[state.start[pivot] + k]] = -1
        for member in _span(first, length):
            v = source[member]
            if state.weight[v] and in_pivot[v] != pivot:
                in_pivot[v], pool[end] = pivot, v
                end += 1
    return end


@inlined
def _update_members(state: _Quotient, scratch: _Scratch, members: Array, pivot: int) -> int:
    """Prune each member's list and bound its degree outside the new clique.

    A member with nothing outside goes with the pivot; return the weight of those.
    """
    links, weight, clique_weight = state.links, state.weight, state.clique_weight
    outside, measured, in_pivot = scratch.outside, scratch.measured, scratch.in_pivot
    for v in members:
        for at in _span(state.start[v], state.n_cliques[v]):
            clique = links[at]
            if measured[clique] != pivot:
                measured[clique], outside[clique] = pivot, clique_weight[clique]
            outside[clique] -= weight[v]

    gone = 0
    for v in members:
        first = kept = state.start[v]
        beyond = total = 0
        for at in _span(first, state.n_cliques[v]):
            clique = links[at]
            if outside[clique] > 0:
                beyond += outside[clique]
                total += clique
                links[np.uint64(kept)] = clique
                kept += 1
            else:
                clique_weight[clique] = -1
        boundary = kept
        for at in _span(first + state.n_cliques[v], state.n_links[v] - state.n_cliques[v]):
            u = links[at]
            if weight[u] and in_pivot[u] != pivot:
                beyond += weight[u]
                total += u
                links[np.uint64(kept)] = u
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
        scratch.signature[v] = total & (len(scratch.first_alike) - 1)
    return gone


@inlined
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
            state.stage[other] = min(state.stage[other], state.stage[v])
            weight[v], state.leader[v] = 0, other
        else:
            next_alike[v] = first_alike[scratch.signature[v]]
            first_alike[scratch.signature[v]] = v
    for v in members:
        first_alike[scratch.signature[v]] = -1
    return stamp


@bare_kernel
def _write_out(
    state: _Quotient, live: Array, number: Array, seen: Array, start: Array, neighbours: Array
) -> None:
    """Where `neighbours` has no room, only count them."""
    end = 0
    for i, v in enumerate(live):
        seen[v] = i
        for k in range(state.n_links[v]):
            source, first, length = _reached(state, v, k)
            for member in _span(first, length):
                u = source[member]
                if number[u] >= 0 and seen[u] != i:
                    seen[u] = i
                    if end < len(neighbours):
                        neighbours[end] = number[u]
                    end += 1
        start[i + 1] = end


@inlined
def _reached(state: _Quotient, v: Integer, k: int) -> tuple[Array, Integer, int]:
    """The vertices behind link k of a vertex: an array, and their start and number in it."""
    at = state.start[v] + k
    if k >= state.n_cliques[v]:
        return state.links, at, 1
    clique = state.links[at]
    length = state.clique_length[clique] * (state.clique_weight[clique] >= 0)
    return state.pool, state.clique_start[clique], length
