"""The papers' tables and figures, regenerated, and the benchmarks: `python -m experiments`."""
