"""What MACE and the national models share: mixed model equations, and their solvers."""
