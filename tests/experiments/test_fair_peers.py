"""A peer's time counts only at its best settings."""

from types import SimpleNamespace

from experiments import peers, solvers, systems
from experiments.benchmark import large


def test_a_mode_that_lost_on_a_small_system_may_win_on_a_large_one(monkeypatch):
    amd, metis = large.large_modes("CHOLMOD")
    rows = {}

    def timed(solver, path, limit=None, *, precision, mode=None):
        best = amd if len(systems.load(path).rhs) == 8 else metis
        return {"total": 1.0 if mode == best else 2.0, "mode": mode, "precision": precision}

    def row(key, task, *arguments):
        return rows.setdefault(key, task(*arguments))

    monkeypatch.setattr(solvers, "timed", timed)
    monkeypatch.setattr(peers, "installed", lambda: ["CHOLMOD"])
    monkeypatch.setattr(peers.PEERS["CHOLMOD"], "has_single", lambda: True)
    comparison = large.Comparison(SimpleNamespace(row=row, record={"scale": "quick"}))
    comparison.run("small", lambda: systems.grid(2, seed=0))
    comparison.run("large", lambda: systems.grid(3, seed=0))
    for label in ("CHOLMOD", "CHOLMOD, mixed"):
        assert rows[f"solve | small | {label}"]["mode"] == amd
        assert rows[f"solve | large | {label}"]["mode"] == metis


def test_an_untuned_peer_is_found_although_it_finishes_no_large_system(monkeypatch):
    def timed(solver, path, limit=None, **options):
        if solver == "MUMPS" and len(systems.load(path).rhs) > 100:
            return {"failed": "over 15 s", "limit": 15}
        return {"blas": [solvers.UNKNOWN_BLAS if solver == "MUMPS" else "openblas"]}

    monkeypatch.setattr(solvers, "timed", timed)
    monkeypatch.setattr(solvers, "installed", lambda: ["CHOLMOD", "MUMPS"])
    assert solvers.untuned_peers() == ["MUMPS"]
