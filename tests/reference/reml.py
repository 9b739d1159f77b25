"""The restricted likelihood of any model, from the dense covariance V of its records and from X.

V is linear in some covariance matrices. A matrix's *parts* hold, for each of its entries, the
n x n matrix that the entry multiplies. Its *pattern* says which entries of a root L may differ from
zero, the matrix being LL'. A held matrix has no pattern.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from tests.reference.international import group_shares, relationships


def parts(z, related):
    """`z` is records x levels x coefficients, and `related` the covariance of the levels."""
    z = z.transpose(2, 0, 1)
    return (z @ related)[:, None] @ z.transpose(0, 2, 1)


def pattern(structure, varies):
    """A number as the `structure` is that many common factors, beside specific variances."""
    own = np.diag(varies)
    if structure in ("held", "diagonal"):
        return None if structure == "held" else own
    if structure == "unstructured":
        return np.outer(varies, varies)
    return np.hstack([np.tile(varies[:, None], structure), own])


def independent_columns(x):
    """Q and the diagonal of R, with X = QR. As in R's lm, a column is dropped if it depends on
    earlier ones. Gram-Schmidt keeps traits apart, whose units may differ vastly.
    """
    lengths, basis = [], x[:, :0]
    for column in x.T:
        left = column - basis @ (basis.T @ column)
        left -= basis @ (basis.T @ left)
        if np.linalg.norm(left) > 1e-9 * np.linalg.norm(column):
            lengths.append(np.linalg.norm(left))
            basis = np.column_stack([basis, left / lengths[-1]])
    return basis, lengths


@dataclass
class Reml:
    y: np.ndarray
    x: np.ndarray
    parts: list
    patterns: list
    units: list  # of each matrix, a rough SD for each row

    def covariance(self, matrices):
        return sum(map(np.tensordot, matrices, self.parts))

    def simulated(self, rng, matrices):
        root = np.linalg.cholesky(self.covariance(matrices))
        return root @ rng.normal(size=len(root))

    @cached_property
    def _fixed(self):
        return independent_columns(self.x)

    def _evaluated(self, matrices):
        """The log likelihood, and P. X = QR, so log det X'V^-1 X has the term 2 log det R."""
        (q, r), root = self._fixed, np.linalg.cholesky(self.covariance(matrices))
        whiten = linalg.lapack.dtrtri(root, lower=True)[0]
        basis, triangle = np.linalg.qr(whiten @ q)
        left = whiten - basis @ (basis.T @ whiten)
        pivots = np.concatenate([np.diag(root), np.diag(triangle), r])
        square = np.sum((left @ self.y) ** 2) + (len(q) - len(r)) * np.log(2 * np.pi)
        return -np.log(abs(pivots)).sum() - square / 2, left.T @ left

    def log_likelihood(self, matrices):
        return self._evaluated(matrices)[0]

    def projection(self, matrices):
        return self._evaluated(matrices)[1]

    @property
    def _free(self):
        return [k for k, each in enumerate(self.patterns) if each is not None]

    def root(self, k, matrix):
        """The root of the pattern whose square is nearest to the matrix, in its units."""
        allowed, matrix = self.patterns[k], matrix / np.outer(self.units[k], self.units[k])
        values, vectors = np.linalg.eigh(matrix)
        root = vectors * np.sqrt(values.clip(0))
        if not (factors := allowed.shape[1] - len(allowed)):
            return allowed * (root @ vectors.T)

        def misfit(entries):
            trial = allowed * entries.reshape(allowed.shape)
            return (trial @ trial.T - matrix).ravel()

        start = np.hstack([root[:, -factors:], np.diag(np.diag(matrix) ** 0.5) / 3])
        fit = optimize.least_squares(misfit, start.ravel(), gtol=1e-14, max_nfev=500)
        return allowed * fit.x.reshape(allowed.shape)

    def maximised(self, start):
        """The matrices at which L-BFGS on their roots stops. Held ones stay as in `start`."""
        roots = [self.root(k, start[k]) for k in self._free]
        ends = np.cumsum([root.size for root in roots])[:-1]

        def at(entries):
            matrices, scaled = list(start), {}
            for k, each in zip(self._free, np.split(entries, ends), strict=True):
                scaled[k] = self.units[k][:, None] * each.reshape(self.patterns[k].shape)
                matrices[k] = scaled[k] @ scaled[k].T
            return matrices, scaled

        def loss(entries):
            matrices, scaled = at(entries)
            try:
                value, p = self._evaluated(matrices)
            except np.linalg.LinAlgError:
                return 1e10, 0 * entries
            excess = p - np.outer(p @ self.y, p @ self.y)
            slopes = [
                np.tensordot(self.parts[k], excess) @ root * self.units[k][:, None]
                for k, root in scaled.items()
            ]
            return -value, np.concatenate(slopes, axis=None) * allowed

        allowed = np.concatenate([self.patterns[k] for k in self._free], axis=None)
        options = {"maxcor": 40, "ftol": 1e-11, "gtol": 1e-4, "maxiter": 500}
        entries = np.concatenate(roots, axis=None)
        return at(optimize.minimize(loss, entries, jac=True, method="L-BFGS-B", options=options).x)[
            0
        ]

    def _directions(self, matrices):
        """A basis of the ways in which the matrices may change, as columns over all their entries,
        and the change of V along each.
        """
        blocks = [np.zeros((matrix.size, 0)) for matrix in matrices]
        for k in self._free:
            root, changes = self.root(k, matrices[k]), []
            for row, column in np.argwhere(self.patterns[k]):
                half = np.outer(np.arange(len(root)) == row, root[:, column])
                changes.append((half + half.T).ravel())
            units = np.outer(self.units[k], self.units[k]).reshape(-1, 1)
            units = units * (self.patterns[k] @ self.patterns[k].T).reshape(-1, 1)
            blocks[k] = units * linalg.orth(np.transpose(changes), rcond=1e-8)
        n = len(self.y)
        of_v = [b.T @ each.reshape(-1, n * n) for b, each in zip(blocks, self.parts, strict=True)]
        return linalg.block_diag(*blocks), np.vstack(of_v).reshape(-1, n, n)

    def error_covariance(self, matrices):
        """Of all the matrices' entries in a row: the inverse of the average information."""
        basis, changes = self._directions(matrices)
        p = self.projection(matrices)
        working = changes @ (p @ self.y)
        return basis @ np.linalg.solve(working @ p @ working.T / 2, basis.T)

    def undetermined(self, matrices):
        """For each entry, whether it can change while the covariance of the contrasts stays."""
        basis, changes = self._directions(matrices)
        size = np.diag(self.covariance(matrices)) ** -0.5
        fixed = size[:, None] * self._fixed[0]
        contrasts = size[:, None] * np.linalg.qr(fixed, "complete")[0][:, fixed.shape[1] :]
        seen = (contrasts.T @ changes @ contrasts).reshape(len(changes), -1)
        values, vectors = np.linalg.eigh(seen @ seen.T)
        unseen = basis @ vectors[:, values < 1e-12 * values[-1]]
        return np.linalg.norm(unseen, axis=1) > 1e-5 * np.linalg.norm(basis, axis=1)


def mace_reml(case, fixed=False, ridge=None, inbreeding=True, free_residual=False, factors=None):
    """Its matrices are G0, the residual variances and any ridge's inverse. Tied residuals are
    among the parts of G0.
    """
    n, k, shares = len(case.sire), len(case.sd), group_shares(case)
    country, own = np.eye(k)[case.country], np.eye(k, dtype=bool)
    z = np.eye(n)[case.animal][:, :, None] * country[:, None]
    by_group = shares[case.animal][:, :, None] * country[:, None]
    x, related = country, relationships(case, inbreeding)
    if fixed:
        x = np.hstack([x, by_group.reshape(len(x), -1)])
    elif not ridge:
        related = related + shares @ shares.T
    genetic = parts(z, related)
    residual = parts(np.diag(case.edc**-0.5)[:, :, None] * country[:, None], np.eye(len(x)))
    if not free_residual:
        genetic[own] += residual[own] * (case.residual / case.sd**2)[:, None, None]
    patterns = [pattern(factors or "unstructured", own.any(axis=0)), own if free_residual else None]
    all_parts, units = [genetic, residual * free_residual], [case.sd, case.residual**0.5]
    if ridge:
        all_parts.append(parts(by_group, np.eye(shares.shape[1])))
        patterns, units = [*patterns, None], [*units, np.full(k, ridge**-0.5)]
    return Reml(case.drp, x, all_parts, patterns, units)


def regression(twin, case, matrices):
    """From deregressed proofs to national ones: each country's BLUP, y - RPy, on its own."""
    apart = [np.diag(np.diag(matrix)) for matrix in matrices]
    residual = np.diag(matrices[1])[case.country] / case.edc
    return np.eye(len(residual)) - residual[:, None] * twin.projection(apart)
