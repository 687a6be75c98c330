"""Rehearse an example or benchmark on the simulated accelerator, and fail if it ignores --device.

python -m tests.devices.run_script examples/quickstart.py --quick
"""

import runpy
import sys
from pathlib import Path

from tests.devices.simulator import DEVICE, Simulator


class _Watcher(Simulator):
    used = False

    def launched(self, func, results):
        self.used = True


if __name__ == "__main__":
    script = Path(sys.argv[1])
    sys.argv = [*sys.argv[1:], "--device", str(DEVICE)]
    sys.path.insert(0, str(script.parent))
    with _Watcher().running() as watcher:
        runpy.run_path(str(script), run_name="__main__")
    if not watcher.used:
        sys.exit(f"{script} did no work on the device that it was given.")
