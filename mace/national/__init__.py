"""National evaluation: animal models on records, with or without genotypes, and their solvers."""
