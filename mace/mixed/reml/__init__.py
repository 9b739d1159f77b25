"""REML by average information, for any model that is a sum of terms.

Stack the terms: rows Ex - y in independent blocks, whose covariance V is linear in the parameters.
With W = V^-1, C = E'WE, r = y - Ex at the solution, l = Wr and P = W - WEC^-1E'W, the *deviance*

    -2 log L = log det V + log det C + r'l + a constant

has the derivatives trace(V_i P) - l'V_i l. Its *information*, which stands in for the second
derivatives, is F'PF, where F has a column V_i l for each parameter (Gilmour et al. 1995).
"""
