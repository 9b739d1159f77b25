"""The built-in engine: supernodal Cholesky on BLAS-3."""
