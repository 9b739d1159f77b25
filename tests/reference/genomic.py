"""G and H as dense matrices, block by block as Legarra et al. (2009) give them."""

import numpy as np


def centred(calls):
    """NaN is a missing call. SNPs without calls or variation are dropped."""
    kept = [len(set(column[~np.isnan(column)])) > 1 for column in calls.T]
    mean = np.nanmean(calls[:, kept], axis=0)
    return np.nan_to_num(calls[:, kept] - mean), mean / 2


def vanraden(calls, a22, blend, tune):
    z, p = centred(calls)
    g = (1 - blend) * z @ z.T / (2 * p @ (1 - p)) + blend * a22
    if not tune:
        return g
    diagonal = np.eye(len(g), dtype=bool)
    means = [[1, g[diagonal].mean()], [1, g[~diagonal].mean()]]
    a, b = np.linalg.solve(means, [a22[diagonal].mean(), a22[~diagonal].mean()])
    return a + b * g


def dominance(calls, blend):
    """Vitezica et al. (2013)."""
    z, p = centred(calls)
    calls = calls[:, [len(set(column[~np.isnan(column)])) > 1 for column in calls.T]]
    codes = -2 * p**2, 2 * p * (1 - p), -2 * (1 - p) ** 2
    w = sum((calls == copies) * code for copies, code in enumerate(codes))
    return (1 - blend) * w @ w.T / (codes[1] ** 2).sum() + blend * np.eye(len(z))


def h_matrix(a, genotyped, g):
    others = np.delete(np.arange(len(a)), genotyped)
    a12, a22 = a[np.ix_(others, genotyped)], a[np.ix_(genotyped, genotyped)]
    b, h = a12 @ np.linalg.inv(a22), np.empty_like(a)
    h[np.ix_(others, others)] = a[np.ix_(others, others)] - b @ a12.T + b @ g @ b.T
    h[np.ix_(others, genotyped)], h[np.ix_(genotyped, others)] = b @ g, g @ b.T
    h[np.ix_(genotyped, genotyped)] = g
    return h
