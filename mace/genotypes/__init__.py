"""Genotypes as they are held in memory, and products with them."""
