"""An earlier release as a peer. It comes from the history of the clone, and runs by itself."""

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

RELEASE = "3cee1d0"

PRODUCTS = """
import json, sys, time
import numpy as np
from mace.national.genotypes import Genotypes

path, widths = json.loads(sys.argv[1])
packed = np.load(path)
z, rng, seconds = Genotypes(packed, 4 * len(packed)), np.random.default_rng(0), {}
for columns in widths:
    for name, times, rows in (("Za", z.times, z.n_snps), ("Z'v", z.transposed_times, z.n_animals)):
        x, taken = rng.standard_normal((rows, columns)), []
        for _ in range(1 if columns > 1 else 8):
            began = time.perf_counter()
            times(x)
            taken.append(time.perf_counter() - began)
        seconds[f"{name} | {columns}"] = min(taken)
print(json.dumps(seconds))
"""

BLUP = """
import json, sys, time
import mace

small, model, out = json.loads(sys.argv[1])
mace.blup(small, out=out)
began = time.perf_counter()
run = mace.blup(model, out=out).run
total = time.perf_counter() - began
print(json.dumps({"total": total, "phases": run["seconds"], "rounds": run["solver"]["rounds"]}))
"""


def run_released(script: str, arguments: Any, folder: Path) -> dict[str, Any]:
    """What the script prints. The release is unpacked into the folder once."""
    tree, root = folder / RELEASE, Path(__file__).parents[2]
    try:
        if not tree.exists():
            archive = ["git", "-C", str(root), "archive", RELEASE, "mace", "factor", "ordering"]
            packed = subprocess.run(archive, capture_output=True, check=True).stdout
            with tarfile.open(fileobj=io.BytesIO(packed)) as files:
                files.extractall(tree, filter="data")
    except (OSError, subprocess.CalledProcessError):
        return {"failed": "not run, as it needs a clone with its history"}
    command = [sys.executable, "-c", script, json.dumps(arguments)]
    done = subprocess.run(command, cwd=tree, capture_output=True, text=True, check=False)
    if done.returncode:
        return {"failed": done.stderr.strip().rpartition("\n")[2][:80]}
    return dict(json.loads(done.stdout))
