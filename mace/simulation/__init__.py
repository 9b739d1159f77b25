"""Seeded populations of the papers' shapes."""
