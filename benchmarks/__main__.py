"""Run every benchmark, or those named, each in its own process, and list those that missed."""

import pkgutil
import subprocess
import sys
from pathlib import Path


def main() -> None:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = sys.argv[1:] or [m.name for m in modules if m.name not in ("__main__", "harness")]
    missed = [
        name
        for name in names
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode
    ]
    print(f"\nMissed a target: {', '.join(missed)}" if missed else "\nEvery target was met.")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
