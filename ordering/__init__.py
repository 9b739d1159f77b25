"""A sparse symmetric pattern -> a permutation, and what its factor will cost."""

from ordering.plan import METHODS, Plan, order

__all__ = ["METHODS", "Plan", "order"]
