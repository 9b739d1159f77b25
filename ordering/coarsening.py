"""Shrinking a graph by joining neighbours, so that its shape can be seen in a few vertices."""

from typing import NamedTuple

import numpy as np

from ordering.kernel import Array, Integer, bare_kernel, empty, inlined, kernel


class Level(NamedTuple):
    """A graph whose vertices and edges each stand for several of a finer one."""

    start: Array
    neighbours: Array
    strength: Array  # the finer edges that an edge stands for
    weight: Array  # the equations of a vertex
    of_finer: Array  # the vertex that each of the finer graph's has joined


@inlined
def draw(state: Array, below: Integer) -> Integer:
    """A random number from 0, by a congruential generator."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(((state[0] >> np.uint64(32)) * np.uint64(below)) >> np.uint64(32))


@kernel
def coarser(fine: Level, heaviest: int, random: Array) -> Level:
    """Each vertex joins the free neighbour to which it is tied most strongly."""
    n, edges = len(fine.weight), len(fine.neighbours)
    joined, order = empty(n, np.int32), empty(n, np.int32)
    first, following, weight = empty(n, np.int32), empty(n, np.int32), empty(n, np.int32)
    for v in range(n):  # at random within short stretches, which stay in the cache
        joined[v], order[v] = -1, v
        other = v - draw(random, min(v, 255) + 1)
        order[v], order[other] = order[other], v
    count = _join(fine, heaviest, order, joined, first, following, weight)
    start = empty(count + 1, np.int64)
    neighbours, strength = empty(edges + 1, np.int32), empty(edges + 1, np.int32)
    end = _contract(fine, joined, first[:count], following, order, start, neighbours, strength)
    return Level(start, neighbours[:end], strength[:end], weight[:count], joined)


@bare_kernel
def _join(
    fine: Level,
    heaviest: int,
    order: Array,
    joined: Array,
    first: Array,
    following: Array,
    weight: Array,
) -> int:
    """List the members of each group, and count the groups.

    A vertex without a free neighbour joins a group, or the offspring of a sire would stay single.
    Those without any neighbour join one another.
    """
    count, lonely = 0, -1
    v: Integer
    group: Integer
    for v in order:
        if joined[v] >= 0:
            continue
        room, partner, group, best, best_group = heaviest - fine.weight[v], -1, -1, 0.0, 0.0
        for at in range(np.uint64(fine.start[v]), np.uint64(fine.start[v + 1])):
            u: Integer = np.uint32(fine.neighbours[at])
            if joined[u] < 0:
                if fine.strength[at] > best * fine.weight[u] and fine.weight[u] <= room:
                    partner, best = u, fine.strength[at] / fine.weight[u]
            elif partner < 0:
                size = weight[np.uint32(joined[u])]
                if fine.strength[at] > best_group * size and size <= room:
                    group, best_group = joined[u], fine.strength[at] / size
        if fine.start[v] == fine.start[v + 1]:
            group = lonely if lonely >= 0 and weight[lonely] <= room else -1
            lonely = group if group >= 0 else count
        if partner >= 0 or group < 0:
            group, first[count], weight[count] = count, -1, 0
            count += 1
        for member in (np.int64(v), np.int64(partner)):
            if member >= 0:
                joined[member], following[member], first[group] = group, first[group], member
                weight[group] += fine.weight[member]
    return count


@bare_kernel
def _contract(
    fine: Level,
    joined: Array,
    first: Array,
    following: Array,
    place: Array,
    start: Array,
    neighbours: Array,
    strength: Array,
) -> int:
    """`place` is where a group was last listed as a neighbour. Loops go to a spare last place."""
    end = start[0] = 0
    place[:] = -1
    for group in range(len(first)):
        v, begin = first[group], end
        place[group] = len(neighbours) - 1
        while v >= 0:
            for at in range(np.uint64(fine.start[v]), np.uint64(fine.start[v + 1])):
                u = np.uint32(joined[np.uint32(fine.neighbours[at])])
                is_new = place[u] < begin
                neighbours[np.uint64(end)], strength[np.uint64(end)] = u, 0
                place[u] = slot = np.uint32(end if is_new else place[u])
                strength[slot] += fine.strength[at]
                end += is_new
            v = following[v]
        place[group], start[group + 1] = -1, end
    return end
