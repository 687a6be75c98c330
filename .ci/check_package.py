"""Install the wheel, and the committed tree by its git URL, and run the README from elsewhere."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROLOGUE = """
import importlib.metadata, pathlib, sys
import torch_stiefel
package = pathlib.Path(torch_stiefel.__file__).parent
assert package.parent == pathlib.Path(sys.argv[1]), package
assert (package / "py.typed").exists()
assert importlib.metadata.version("torch_stiefel") == torch_stiefel.__version__
torch_stiefel.datasets.load_bullet_lead()
"""


def python(*arguments: object, **options: object) -> None:
    """Run Python, and show its output only if it fails."""
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=1200, **options)
    if result.returncode:
        sys.exit(f"{result.stdout}{result.stderr}\nFailed with status {result.returncode}.")


readme = (ROOT / "README.md").read_text(encoding="utf-8")
snippets = re.findall(r"^```python\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)
assert snippets, "The README has no Python code."
with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch).resolve()
    # By default the wheel is built from the sdist, so this checks both.
    python("-m", "build", "--outdir", folder / "dist", ROOT)
    (wheel,) = folder.glob("dist/*.whl")
    for name, source in (("wheel", wheel), ("git", f"git+{ROOT.as_uri()}")):
        target = folder / name
        python("-m", "pip", "install", "--quiet", "--no-deps", "--target", target, source)
        environment = os.environ | {"PYTHONPATH": str(target)}
        python("-c", PROLOGUE + "\n".join(snippets), target, cwd=folder, env=environment)
        print(f"The README runs on an install from {name}.")
