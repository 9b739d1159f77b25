"""The built-in engine: supernodal Cholesky on BLAS-3.

Strassen's method, which trades products for additions, does not pay on panels of our width.
"""
