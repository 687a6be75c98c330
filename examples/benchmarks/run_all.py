"""Rerun every benchmark, one after another, and print the tables of docs/performance.md.

It takes about an hour on two cores. Let nothing else run meanwhile.
"""

import importlib.metadata
import os
import platform
import subprocess
import sys
from pathlib import Path

from examples.common import ROOT, argument_parser

PACKAGES = ["torch_stiefel", "torch", "pyro-ppl", "geoopt", "geotorch", "numpyro", "jax", "scipy"]


def main() -> None:
    argument_parser(__doc__).parse_args()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    print(f"{platform.machine()}, {os.cpu_count()} cores")
    print(f"Python {platform.python_version()}, {versions}")
    failed = []
    names = [
        script.stem
        for script in Path(__file__).parent.glob("*.py")
        if script.stem != "run_all" and "def main(" in script.read_text(encoding="utf-8")
    ]
    for name in sorted(
        [*names, "layers --convergence", "layer_costs --low-rank", "layer_steps --lora"]
    ):
        print(f"\n## {name}", flush=True)
        command = [sys.executable, "-m", *f"examples.benchmarks.{name}".split(), *sys.argv[1:]]
        if subprocess.run(command, cwd=ROOT).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
