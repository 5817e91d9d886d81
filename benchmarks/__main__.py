"""Run every benchmark, or those named, each in its own process, and list those that missed."""

import os
import pkgutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from fusion_app.compute.resources import available_threads

HELPERS = ("__main__", "harness", "mglm_data")
VALIDATIONS = [
    "linked_ica_cohorts",
    "associations",
    "resting_null",
    "mglm_null",
    "group_ica_validation",
    "bold_null",
    "map_tests",
    "prediction",
    "linked_ica_accuracy",
    "linked_ica_awkward",
    "linked_ica_real",
    "pica_accuracy",
    "pica_real",
    "avica",
    "anatomy",
]
"""These run in pairs, the longest first. The others measure speed, and need idle cores."""


def run(name: str, in_pair: bool = False) -> bool:
    """Whether it met its targets. One of a pair prints when it ends, so that they do not mix."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1") if in_pair else {}
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}"],
        env=os.environ | threads,
        stdout=subprocess.PIPE if in_pair else None,
        stderr=subprocess.STDOUT if in_pair else None,
        text=True,
        check=False,
    )
    minutes = (time.perf_counter() - began) / 60
    print(f"{done.stdout or ''}\n{name}: exit {done.returncode}, {minutes:.1f} minutes", flush=True)
    return done.returncode == 0


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = sys.argv[1:] or [m.name for m in modules if m.name not in HELPERS]
    paired = [name for name in VALIDATIONS if name in names]
    if len(paired) < 2 or available_threads() < 2:
        paired = []
    with ThreadPoolExecutor(2) as pool:
        met = dict(zip(paired, pool.map(partial(run, in_pair=True), paired), strict=True))
    met |= {name: run(name) for name in names if name not in paired}
    missed = [name for name in names if not met[name]]
    print(f"\nMissed a target: {', '.join(missed)}" if missed else "\nEvery target was met.")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
