"""The readers of genotypes. `reading.py` finds the format of a file."""
