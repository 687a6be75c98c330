"""Run every example and benchmark in quick mode. The argument is a folder for their output."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def passes(script: Path) -> bool:
    is_benchmark = script.parent.name == "benchmarks"
    start = ["-m", f"examples.benchmarks.{script.stem}"] if is_benchmark else [str(script)]
    began = time.perf_counter()
    result = subprocess.run(
        [sys.executable, *start, "--quick", "--device", "cpu", "--output", sys.argv[1]],
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=1200,
    )
    seconds = time.perf_counter() - began
    verdict = f"FAILED\n{result.stdout}{result.stderr}" if result.returncode else "ok"
    print(f"{script} ({seconds:.0f} s): {verdict}", flush=True)
    return result.returncode == 0


scripts = [
    script
    for script in sorted(Path("examples").rglob("*.py"))
    if '__name__ == "__main__"' in script.read_text(encoding="utf-8") and script.stem != "run_all"
]
with ThreadPoolExecutor(2) as pool:
    sys.exit(not scripts or not all(list(pool.map(passes, scripts))))
