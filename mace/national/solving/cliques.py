"""The kernels of `condensed`, which work on one animal's small dense equations at a time."""

from typing import NamedTuple

import numpy as np

from factor.iterative.blocks import invert
from factor.iterative.sharing import Sweep, next_task
from ordering.kernel import Array, Integer, bare_kernel, inlined, kernel

# A tuple's length is part of its type, so a kernel's loops over it are unrolled.
_Width = tuple[int, ...]


class Animals(NamedTuple):
    """Each node's records, and the equations of K that they have: its *clique*."""

    first_record: Array
    records: Array  # the first row of each, in the design
    permanent: Array  # the first equation of its permanent effect; -1 without one
    start: Array
    clique: Array  # these are equations of the whole model


class Parts(NamedTuple):
    """Each node's share of the equations, once its permanent effect is eliminated."""

    first_among: Array
    among: Array  # of K: a square for each clique
    b: Array  # a row for each entry of the cliques
    x: Array
    pivots: Array  # the inverse of the permanent effect's block


@bare_kernel
def find_cliques(
    start: Array, columns: Array, block_start: Array, animals: Animals, seen: Array
) -> None:
    """`seen` has the last node that had each equation. It is past all nodes for those outside K."""
    count = 0
    for node in range(len(animals.permanent)):
        for top in animals.records[animals.first_record[node] : animals.first_record[node + 1]]:
            end = top + block_start[top + 1] - block_start[top]
            for column in columns[start[top] : start[end]]:
                if seen[column] < node:
                    seen[column], animals.clique[count] = node, column
                    count += 1
        animals.start[node + 1] = count


@bare_kernel
def eliminate_permanent(
    records: tuple[Array, Array, Array, Array, Array],
    animals: Animals,
    parts: Parts,
    prior: Array,
    nodes: tuple[int, int],
    place: Array,
    local: Array,
) -> None:
    """Each node's own equations are dense: on its clique, its merits and its permanent effect."""
    w, p = parts.x.shape[1], len(prior)
    first_genetic = len(place) - len(parts.x) * w
    for node in range(*nodes):
        first, f = animals.start[node], animals.start[node + 1] - animals.start[node]
        r = f + w
        m = r + p * (animals.permanent[node] >= 0)
        for i in range(m):
            own = first_genetic + w * node + i - f if i < r else animals.permanent[node] + i - r
            place[animals.clique[first + i] if i < f else own] = i
        local[: m * m] = 0
        for k in range(animals.first_record[node], animals.first_record[node + 1]):
            _add_half(*records, animals.records[k], place, m, local)
        for i in range(m):
            for j in range(i + 1):
                local[_at(i, j, m)] = local[_at(j, i, m)] = (
                    local[_at(i, j, m)] + local[_at(j, i, m)]
                )
        if m > r:
            pivot = parts.pivots[node]
            for i in range(p):
                for j in range(p):
                    pivot[i * p + j] = local[_at(r + i, r + j, m)] + prior[i, j]
            invert(pivot, p, local[m * m :])
            for i in range(r):  # the lower triangle
                for k in range(p):
                    share = 0.0
                    for j in range(p):
                        share += local[_at(i, r + j, m)] * pivot[_at(j, k, p)]
                    for j in range(i + 1):
                        local[_at(i, j, m)] -= share * local[_at(r + k, j, m)]
        among = parts.among[parts.first_among[node] :]
        for i in range(f):
            for j in range(i + 1):
                among[_at(i, j, f)] = among[_at(j, i, f)] = local[_at(i, j, m)]
        for i in range(w):
            for j in range(f):
                parts.b[first + j, i] = local[_at(f + i, j, m)]
            for j in range(i + 1):
                parts.x[node, i, j] = parts.x[node, j, i] = local[_at(f + i, f + j, m)]


@inlined
def _at(i: Integer, j: Integer, width: Integer) -> Integer:
    return np.uint64(i * width + j)


@inlined
def _add_half(
    start: Array,
    columns: Array,
    values: Array,
    block_start: Array,
    blocks: Array,
    top: Integer,
    place: Array,
    m: Integer,
    local: Array,
) -> None:
    """A matrix whose sum with its transpose is a record's E'WE."""
    for i in range(block_start[top + 1] - block_start[top]):
        for left in range(np.uint64(start[top + i]), np.uint64(start[top + i + 1])):
            row = np.uint64(m) * place[np.uint32(columns[left])]
            for j in range(i + 1):
                weighted = values[left] * blocks[block_start[top + i] + j]
                end = left if i == j else np.uint64(start[top + j + 1])
                for right in range(np.uint64(start[top + j]), end):
                    local[row + place[np.uint32(columns[right])]] += weighted * values[right]
            local[row + place[np.uint32(columns[left])]] += 0.5 * weighted * values[left]


@kernel
def assemble(
    first_member: Array,
    nodes: Array,
    entries: Array,
    start: Array,
    clique: Array,
    squares: Array,
    among: Array,
) -> tuple[Array, Array, Array]:
    """The sum of the cliques' matrices. An equation's members are the nodes that have it."""
    n = len(first_member) - 1
    first, where = np.zeros(n + 1, np.int64), np.full(n, -1)
    columns, values, count = np.empty(len(among), clique.dtype), np.empty(len(among)), 0
    for i in range(n):
        for member in range(first_member[i], first_member[i + 1]):
            own, f = start[nodes[member]], start[nodes[member] + 1] - start[nodes[member]]
            row = among[squares[nodes[member]] + f * (entries[member] - own) :]
            for j in range(np.uint64(f)):
                column = np.uint64(clique[np.uint64(own) + j])
                if where[column] < first[i]:
                    where[column], columns[count], values[count] = count, column, 0.0
                    count += 1
                values[np.uint64(where[column])] += row[j]
        first[i + 1] = count
    return values[:count].copy(), columns[:count].copy(), first


@bare_kernel
def times_b(
    width: _Width, start: Array, clique: Array, b: Array, merits: Array, product: Array
) -> None:
    for node in range(len(merits)):
        for at in range(np.uint64(start[node]), np.uint64(start[node + 1])):
            total = 0.0
            for k in range(len(width)):
                total += b[at, k] * merits[node, k]
            product[np.uint32(clique[at])] += total


@bare_kernel
def x_less_b(
    width: _Width,
    start: Array,
    clique: Array,
    b: Array,
    x: Array,
    merits: Array,
    others: Array,
    product: Array,
) -> None:
    """X merits - B' others."""
    for node in range(len(merits)):
        for k in range(len(width)):
            total = 0.0
            for j in range(len(width)):
                total += x[node, k, j] * merits[node, j]
            for at in range(np.uint64(start[node]), np.uint64(start[node + 1])):
                total -= b[at, k] * others[np.uint32(clique[at])]
            product[node, k] = total


@bare_kernel
def pass_up(
    width: _Width, sire: Array, dam: Array, gains: Array, sweep: Sweep, x: Array, spares: Array
) -> None:
    """This and `pass_down` are those of `BlockFactor`, unrolled for blocks of one width."""
    task, part, first, end = next_task(sweep, np.int64(-1))
    while task >= 0:
        into = spares[part - 1] if part else x
        for node in range(end - 1, first - 1, -1):
            i = np.uint64(node)
            for k in range(len(width)):
                passed = 0.0
                for j in range(len(width)):
                    passed += 0.5 * gains[i, j, k] * x[i, j]
                for parent in (sire[i], dam[i]):
                    if parent >= 0:
                        into[np.uint64(parent), k] += passed
        task, part, first, end = next_task(sweep, task)


@kernel
def pass_down(
    width: _Width, sire: Array, dam: Array, pivots: Array, gains: Array, sweep: Sweep, x: Array
) -> None:
    own, w = np.empty((2, len(width))), len(width)
    task, _, first, end = next_task(sweep, np.int64(-1))
    while task >= 0:
        for i in range(np.uint64(first), np.uint64(end)):
            for k in range(w):
                own[0, k], own[1, k] = x[i, k], 0.0
                for parent in (sire[i], dam[i]):
                    if parent >= 0:
                        own[1, k] += 0.5 * x[np.uint64(parent), k]
            for k in range(w):
                total = 0.0
                for j in range(w):
                    total += pivots[i, k, j] * own[0, j] + gains[i, k, j] * own[1, j]
                x[i, k] = total
        task, _, first, end = next_task(sweep, task)
