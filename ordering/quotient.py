"""Greedy elimination on a quotient graph, by approximate degree or approximate fill.

An eliminated vertex stays as a *clique*: the list of the vertices that it joined. A live vertex
lists its cliques and the original neighbours that no clique covers, so the fill is never stored.
Vertices with equal lists are *twins*: one stands for all, with their number as its weight.
The degree bound is that of Amestoy, Davis and Duff (1996), the fill bound that of Rothberg and
Eisenstat (1998).
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from ordering.forests import count_and_place, follow
from ordering.graph import Graph
from ordering.kernel import Array, Integer, bare_kernel, empty, inlined, kernel, prefetch
from ordering.progress import advance

_SMALL_WEIGHTS = np.arange(1.0, 129.0)
_CACHED = 20_000  # vertices
_LINKS_AT_ONCE = 2**23  # that the elimination scans before it returns to Python


# What is read together lies together, as the time goes into waiting for memory.
_VERTEX = np.dtype(
    [
        ("start", np.uint64),  # where its list begins in `links`: its cliques, then its neighbours
        ("n_cliques", np.uint32),
        ("n_links", np.uint32),
        ("stage", np.int32),  # it waits until its stage has come
        ("degree", np.int32),  # an upper bound, twins not counted
        ("joined", np.int32),  # the part of the degree that lies in its latest clique
        ("signature", np.uint32),  # the sum of its list, to find twins
    ],
    align=True,
)
_CLIQUE = np.dtype(
    [
        ("start", np.uint64),  # where its members begin in the pool
        ("length", np.uint32),
        ("weight", np.int32),  # -1 once a later clique has absorbed it
        ("outside", np.int32),  # its weight outside the clique of the pivot `measured`
        ("measured", np.uint32),
    ],
    align=True,
)
_Record = Any  # one element of an array of those types
_NONE = np.uint32(2**32 - 1)


class _Quotient(NamedTuple):
    """The state of an elimination. A clique has the number of the pivot that made it."""

    vertices: Array
    cliques: Array
    links: Array
    pool: Array
    weight: Array  # equations of a live vertex, negative while in the pivot's clique; else 0
    leader: Array  # the vertex with which this one is eliminated; itself at first
    pivots: Array
    counters: Array  # pivots so far, pool entries in use, and the last stamp
    listed: Array  # stamps for comparing two lists
    first_alike: Array  # these two chain the members of a clique that have like signatures
    next_alike: Array


class _Rule(NamedTuple):
    sharing: float
    shares: Array  # weight^-sharing, for the small weights
    limit: int  # the highest score of a pivot. One more ring holds all that may not go
    stage: int


class Elimination:
    """An elimination that can pause, be copied, and go on under another score.

    `hubs` are left out and come last. Every pivot next to a hub would scan the hub's whole list,
    which takes time quadratic in its degree.
    """

    def __init__(self, graph: Graph, hubs: Array, weight: Array | None = None) -> None:
        n, self._hubs = graph.size, hubs
        self._state = state = _Quotient(
            vertices=np.empty(n, _VERTEX),
            cliques=np.empty(n, _CLIQUE),
            links=graph.neighbours.astype(np.uint32),  # as indices, they need no test of sign
            # Live cliques never hold more than the edges that they replaced.
            pool=np.empty(len(graph.neighbours) + 2 * n + 1, np.uint32),
            weight=np.ones(n, np.int32) if weight is None else weight.astype(np.int32),
            leader=np.arange(n, dtype=np.int64),
            pivots=np.empty(n, np.uint32),
            counters=np.zeros(3, np.int64),
            listed=np.zeros(n, np.int64),
            first_alike=np.zeros(2 ** (4 * n).bit_length(), np.int32),
            next_alike=np.empty(n, np.int32),
        )
        self._equations = _begin(state, graph.start, hubs)

    def copy(self) -> "Elimination":
        twin = copy.copy(self)
        twin._state = _Quotient._make(array.copy() for array in self._state)
        return twin

    @property
    def live(self) -> Array:
        """The vertices that are still to go, one for each set of twins, without the hubs."""
        return np.flatnonzero(self._state.weight)

    def leaders(self) -> Array:
        """For each vertex, the pivot or the live vertex with which it goes."""
        follow(leaders := self._state.leader.copy())
        return leaders

    def hold_back(self, vertices: Array, stages: Array) -> None:
        self._state.vertices["stage"][vertices] = stages

    def run(self, sharing: float, score_limit: float = np.inf, stage: int = 0) -> None:
        """Eliminate while the best score is within the limit; see `_score` for `sharing`.

        Vertices of a later stage stay, unless one becomes the twin of a vertex that may go.
        """
        state, limit = self._state, int(min(score_limit, self._equations))
        rings = np.empty((len(state.weight) + limit + 2, 2), dtype=np.uint32)
        rule = _Rule(sharing, _SMALL_WEIGHTS**-sharing, limit, stage)
        remaining = _fill_queue(state, rings, rule)
        while remaining := _eliminate(state, rings, rule, remaining, _LINKS_AT_ONCE):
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
        last = self._hubs if rest is None else np.concatenate([rest, self._hubs])
        state = self._state
        return _with_followers(state.pivots[: state.counters[0]], last, state.leader)


def amd(graph: Graph) -> Array:
    """Approximate minimum degree."""
    elimination = Elimination(graph, graph.dense_rows())
    elimination.run(sharing=0.0)
    return elimination.permutation()


@kernel
def _with_followers(pivots: Array, last: Array, leader: Array) -> Array:
    n = len(leader)
    step, order, free = empty(n, np.int64), empty(n, np.int64), empty(n + 1, np.int64)
    for k in range(len(pivots) + len(last)):
        order[np.int64(pivots[k]) if k < len(pivots) else last[k - len(pivots)]] = k
    for v in range(n):
        step[v] = leader[v]
    follow(step)
    for v in range(n):
        step[v] = order[step[v]]
    free[:] = 0
    count_and_place(step, free, order)
    return order


@bare_kernel
def _begin(state: _Quotient, start: Array, hubs: Array) -> int:
    """Return the number of equations, with those of the hubs."""
    weight, equations = state.weight, 0
    for v in range(len(weight)):
        equations += weight[v]
    for v in hubs:
        weight[v] = 0
    for v in range(len(weight)):
        vertex, degree = state.vertices[v], 0
        for at in _span(start[v], start[v + 1] - start[v] if weight[v] else 0):
            degree += weight[state.links[at]]
        vertex.start, vertex.n_links, vertex.degree = start[v], start[v + 1] - start[v], degree
        vertex.n_cliques = vertex.stage = vertex.joined = 0
    return equations


@inlined
def _score(vertex: _Record, weight: Integer, rule: _Rule) -> int:
    """The degree if `sharing` is 0; else the root of twice the fill over weight^sharing.

    Pairs within the latest clique are edges already, and twins share the cost of the others.
    """
    if vertex.stage > rule.stage:
        return rule.limit + 1
    score = float(vertex.degree)
    if rule.sharing:
        pairs = max(score**2 - float(vertex.joined) ** 2, 0.0)
        is_small = weight <= len(rule.shares)
        share = rule.shares[np.uint32(weight - 1)] if is_small else float(weight) ** -rule.sharing
        score = np.sqrt(pairs * share)
    return min(int(score), rule.limit + 1)


@bare_kernel
def _fill_queue(state: _Quotient, rings: Array, rule: _Rule) -> int:
    """Return the number of live equations.

    They lie in doubly linked rings, one for each score. Node n + s heads ring s.
    """
    weight, n, remaining = state.weight, len(state.weight), 0
    for head in range(n, len(rings)):
        rings[head, 0] = rings[head, 1] = head
    for v in range(n):
        if weight[v]:
            remaining += weight[v]
            _enqueue(rings, np.uint32(v), n + _score(state.vertices[v], weight[v], rule))
    return remaining


@bare_kernel
def _eliminate(state: _Quotient, rings: Array, rule: _Rule, remaining: int, budget: int) -> int:
    """Scan about `budget` links. Return the live equations, or 0 if no more are to go."""
    weight, pool = state.weight, state.pool
    steps, used, stamp = state.counters[0], state.counters[1], state.counters[2]
    n, best = len(weight), 0
    while remaining > 0 and budget > 0:
        while rings[np.uint64(n + best), 0] == n + best:
            best += 1
        if best > rule.limit:
            remaining = 0
            break
        pivot = rings[np.uint64(n + best), 0]
        _dequeue(rings, pivot)
        if used + n >= len(pool):
            used = _compact(state, steps)
        state.pivots[steps] = pivot
        steps += 1
        remaining -= weight[pivot]
        weight[pivot] = 0

        members = pool[used : _form_clique(state, pivot, used)]
        if n > _CACHED:
            for v in members:
                prefetch(state.links, state.vertices[v].start)
                prefetch(rings, 2 * v)
        gone, size = _update_members(state, members, pivot)
        remaining -= gone
        stamp = _merge_twins(state, members, stamp)

        length = 0
        for v in members:
            _dequeue(rings, v)
            vertex = state.vertices[v]
            budget -= vertex.n_links + 1
            if weight[v] == 0:
                continue
            members[np.uint64(length)], weight[v] = v, -weight[v]
            length += 1
            vertex.joined = size - weight[v]
            vertex.degree = min(vertex.degree + vertex.joined, remaining - weight[v])
            score = _score(vertex, weight[v], rule)
            _enqueue(rings, v, n + score)
            best = min(best, score)
        clique = state.cliques[pivot]
        clique.start, clique.length, clique.weight, clique.measured = used, length, size, _NONE
        used += length
    state.counters[0], state.counters[1], state.counters[2] = steps, used, stamp
    return remaining


@inlined
def _span(first: Integer, length: Integer) -> range:
    return range(np.uint64(first), np.uint64(first) + np.uint64(length))


@inlined
def _enqueue(rings: Array, v: Integer, head: int) -> None:
    """A node has the one after it, and then the one before."""
    following = rings[np.uint64(head), 0]
    rings[v, 0], rings[v, 1] = following, head
    rings[following, 1] = rings[np.uint64(head), 0] = v


@inlined
def _dequeue(rings: Array, v: int) -> None:
    after, before = rings[v, 0], rings[v, 1]
    rings[before, 0], rings[after, 1] = after, before


@inlined
def _compact(state: _Quotient, steps: int) -> int:
    """Close the gaps that absorbed cliques left in the pool."""
    used = 0
    for pivot in state.pivots[:steps]:
        clique = state.cliques[pivot]
        if clique.weight >= 0:
            members, clique.start = _span(clique.start, clique.length), used
            for at in members:
                state.pool[used] = state.pool[at]
                used += 1
    return used


@inlined
def _form_clique(state: _Quotient, pivot: int, end: int) -> int:
    """Append the pivot's live neighbours to the pool. Its old cliques are absorbed."""
    vertex = state.vertices[pivot]
    for at in _span(vertex.start, vertex.n_cliques):
        clique = state.cliques[state.links[at]]
        end = _append(state, state.pool, clique.start, clique.length * (clique.weight >= 0), end)
        clique.weight = -1
    neighbours = vertex.n_links - vertex.n_cliques
    return _append(state, state.links, vertex.start + vertex.n_cliques, neighbours, end)


@inlined
def _append(state: _Quotient, source: Array, first: Integer, length: Integer, end: int) -> int:
    """These loops count rather than branch, as no processor can foresee their tests."""
    for at in _span(first, length):
        state.pool[np.uint64(end)] = v = source[at]
        end += state.weight[v] > 0
        state.weight[v] = -abs(state.weight[v])
    return end


@inlined
def _update_members(state: _Quotient, members: Array, pivot: int) -> tuple[int, int]:
    """Prune each member's list and bound its degree outside the new clique.

    A member with nothing outside goes with the pivot. Return the weight of those, and of the rest.
    """
    links, weight = state.links, state.weight
    for v in members:
        vertex, own = state.vertices[v], weight[v]
        for at in _span(vertex.start, vertex.n_cliques):
            clique = state.cliques[links[at]]
            whole, outside = clique.weight, clique.outside
            clique.outside = (outside if clique.measured == pivot else whole) + own
            clique.measured = pivot

    gone = size = 0
    for v in members:
        vertex = state.vertices[v]
        first = kept = vertex.start
        beyond = total = 0
        for at in _span(first, vertex.n_cliques):
            links[kept] = link = links[at]
            clique = state.cliques[link]
            stays = clique.outside > 0
            beyond, total = beyond + clique.outside * stays, total + link * stays
            clique.weight |= np.int32(stays) - 1
            kept += np.uint64(stays)
        boundary = kept
        for at in _span(first + vertex.n_cliques, vertex.n_links - vertex.n_cliques):
            links[kept] = u = links[at]
            stays = weight[u] > 0
            beyond, total = beyond + weight[u] * stays, total + u * stays
            kept += np.uint64(stays)
        if beyond == 0:
            gone -= weight[v]
            weight[v], state.leader[v] = 0, pivot
            continue
        # The pivot or one of its cliques has left the list, so there is room for the new one.
        links[kept] = links[boundary]
        links[boundary] = pivot
        vertex.n_cliques = boundary - first + np.uint64(1)
        vertex.n_links = kept - first + np.uint64(1)
        vertex.degree, vertex.signature = min(vertex.degree, beyond), total
        size -= weight[v]
    return gone, size


@inlined
def _merge_twins(state: _Quotient, members: Array, stamp: int) -> int:
    """The chains hold a member's place plus 1. They use only as much of the table as they need."""
    weight, first_alike, next_alike = state.weight, state.first_alike, state.next_alike
    mask = min(1023, len(first_alike) - 1)
    while mask < 2 * len(members):
        mask = 2 * mask + 1
    for k, v in enumerate(members):
        if weight[v] == 0:
            continue
        vertex = state.vertices[v]
        slot = np.uint32(vertex.signature & mask)
        alike = next_alike[k] = first_alike[slot]
        while alike:
            other = state.vertices[members[alike - 1]]
            if other.signature == vertex.signature and other.n_links == vertex.n_links:
                stamp += 1
                if _have_one_list(state, vertex, other, stamp):
                    break
            alike = next_alike[alike - 1]
        if alike:
            twin = members[alike - 1]
            state.vertices[twin].stage = min(state.vertices[twin].stage, vertex.stage)
            weight[twin] += weight[v]
            weight[v], state.leader[v] = 0, twin
        else:
            first_alike[slot] = k + 1
    for v in members:
        first_alike[np.uint32(state.vertices[v].signature & mask)] = 0
    return stamp


@inlined
def _have_one_list(state: _Quotient, vertex: _Record, other: _Record, stamp: int) -> bool:
    for at in _span(vertex.start, vertex.n_links):
        state.listed[state.links[at]] = stamp
    shared = 0
    for at in _span(other.start, other.n_links):
        shared += state.listed[state.links[at]] == stamp
    return shared == other.n_links


@bare_kernel
def _write_out(
    state: _Quotient, live: Array, number: Array, seen: Array, start: Array, neighbours: Array
) -> None:
    """Where `neighbours` has no room, only count them."""
    end = 0
    for i, v in enumerate(live):
        vertex, seen[v] = state.vertices[v], i
        for at in _span(vertex.start, vertex.n_links):
            source, members = state.links, _span(at, 1)
            if at < vertex.start + vertex.n_cliques:
                clique = state.cliques[state.links[at]]
                source, members = (
                    state.pool,
                    _span(clique.start, clique.length * (clique.weight >= 0)),
                )
            for member in members:
                u = source[member]
                if number[u] >= 0 and seen[u] != i:
                    seen[u] = i
                    if end < len(neighbours):
                        neighbours[end] = number[u]
                    end += 1
        start[i + 1] = end
