"""Single-step evaluation: genotypes, the matrix H, and three forms of its equations."""
