"""MACE: the equations, their reductions, back-solving and reliabilities."""
