"""Simulated positive definite matrices of the kinds that other fields factor."""

import numpy as np
from scipy import sparse, spatial

from mace.mixed.equations import selection


def mesh(nodes: int, dimensions: int, seed: int) -> sparse.csr_array:
    """A diffusion with weak decay, along the edges of a Delaunay mesh of random points."""
    rng = np.random.default_rng(seed)
    start, neighbours = spatial.Delaunay(rng.random((nodes, dimensions))).vertex_neighbor_vertices
    one_way = sparse.csr_array((rng.uniform(0.25, 1, len(neighbours)), neighbours, start))
    conductance = one_way + one_way.T
    return sparse.csr_array(sparse.diags_array(conductance.sum(axis=1) + 0.01) - conductance)


def coupled_mesh(nodes: int, unknowns: int, seed: int) -> sparse.csr_array:
    """In three dimensions, with several unknowns at each node, as in elasticity."""
    return sparse.kron(mesh(nodes, 3, seed), np.eye(unknowns) + 0.3, format="csr")


def chain(length: int) -> sparse.csr_array:
    """The precision of an autoregressive series of order 1."""
    return sparse.diags_array([-0.9, 1.81, -0.9], offsets=[-1, 0, 1], shape=(length,) * 2).tocsr()


def space_time(nodes: int, times: int, seed: int) -> sparse.csr_array:
    """The precision of a smooth field on a plane mesh that is autoregressive in time."""
    space = mesh(nodes, 2, seed) + 0.3 * sparse.eye_array(nodes)
    observed = 0.5 * sparse.eye_array(nodes * times)
    return sparse.csr_array(sparse.kron(chain(times), space @ space, format="csr") + observed)


def crossed_effects(levels: tuple[int, ...], records: int, seed: int) -> sparse.csr_array:
    """The equations of a mean and several random classes, whose levels differ much in use."""
    rng, designs = np.random.default_rng(seed), []
    for count in (1, *levels):
        use = rng.lognormal(size=count)
        designs.append(selection(rng.choice(count, records, p=use / use.sum()), count))
    design = sparse.hstack(designs, format="csr")
    return sparse.csr_array(design.T @ design + sparse.diags_array([0.0] + [2.0] * sum(levels)))


def normal_equations(unknowns: int, seed: int) -> sparse.csr_array:
    """B'B, for a ridge regression. Each row of B joins four unknowns, which mostly lie close."""
    rng, shape = np.random.default_rng(seed), (3 * unknowns, 4)
    apart = np.rint(15 * rng.standard_t(1.5, shape)).astype(int)
    columns = (rng.integers(0, unknowns, (shape[0], 1)) + apart).ravel() % unknowns
    rows = np.repeat(np.arange(shape[0]), shape[1])
    design = sparse.csr_array((rng.normal(size=len(rows)), (rows, columns)), (shape[0], unknowns))
    return sparse.csr_array(design.T @ design + 0.1 * sparse.eye_array(unknowns))
