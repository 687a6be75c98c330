"""Test against the ends of the supported versions: python .ci/versions.py [SET ...] [-- PYTEST].

oldest: every lower bound of pyproject.toml, exactly, on Python 3.11.
newest: the latest releases that it admits, on Python 3.13.
beyond: the latest torch, admitted or not, installed as docs/install.md says.
layers: that torch with no Pyro, for the parts that need none.

It needs `uv`, which finds or fetches those Pythons. Each set downloads a torch of its own.
"""

import argparse
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
TOOLS = ["hypothesis", "mpmath", "pytest", "pytest-xdist", "setuptools"]
PYTHONS = {"oldest": "3.11", "newest": "3.13", "beyond": "3.13", "layers": "3.13"}
WITHOUT_PYRO = ["nn", "geometry", "special", "transforms", "test_install.py"]


def declared(*extras: str) -> list[str]:
    optional = [one for extra in extras for one in PROJECT["optional-dependencies"][extra]]
    return [
        one for one in PROJECT["dependencies"] + optional if not one.startswith("torch_stiefel")
    ]


def requirements(name: str) -> list[str]:
    if name == "layers":
        return ["torch", "numpy", "scipy"]
    usual = declared("plot", "arviz", "examples")
    if name == "beyond":
        return ["torch" if one.startswith("torch>") else one for one in usual]
    return [one.split(",")[0].replace(">=", "==") for one in usual] if name == "oldest" else usual


def passes(name: str, folder: Path, pytest_arguments: list[str]) -> bool:
    python = folder / f"venv-{name}" / "bin" / "python"
    if not python.exists():
        make = ["uv", "venv", "--quiet", "--python", PYTHONS[name], str(python.parents[1])]
        subprocess.run(make, check=True)
    install = ["uv", "pip", "install", "--quiet", "--python", str(python), "--compile-bytecode"]
    subprocess.run([*install, *requirements(name), *TOOLS], check=True)
    paths = [f"tests/{part}" for part in WITHOUT_PYRO] if name == "layers" else []
    command = [str(python), "-m", "pytest", *paths, *pytest_arguments]
    return subprocess.run(command, cwd=ROOT).returncode == 0


def main() -> None:
    ours = sys.argv[1 : sys.argv.index("--")] if "--" in sys.argv else sys.argv[1:]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sets", nargs="*", help=f"some of {', '.join(PYTHONS)}; by default all")
    parser.add_argument("--keep", type=Path, help="keep the environments in this folder")
    flags = parser.parse_args(ours)
    if unknown := set(flags.sets) - set(PYTHONS):
        parser.error(f"no set is called {unknown.pop()}")
    pytest_arguments = sys.argv[len(ours) + 2 :] or ["-q", "-n", "2"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = flags.keep or Path(scratch)
        failed = [one for one in flags.sets or PYTHONS if not passes(one, folder, pytest_arguments)]
    sys.exit(f"Failed: {', '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
