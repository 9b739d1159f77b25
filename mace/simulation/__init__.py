"""Seeded populations: those of the papers' shapes, and a sheep breeding scheme."""
