"""The command-line flags and data that examples and benchmarks share."""

import argparse
import os
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with `--device`, `--quick`, `--seed` and `--output`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cpu", help="torch device, such as cpu or cuda")
    parser.add_argument("--quick", action="store_true", help="a tiny run, only to see it work")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures")
    return parser


def data_file(name: str) -> Path | None:
    """The path of a real data set in the folder `TORCH_STIEFEL_DATA`, or None if it is absent."""
    path = Path(os.environ.get("TORCH_STIEFEL_DATA", ROOT.parent / "shared" / "data")) / name
    return path if path.exists() else None


def protein_network(size: int, quick: bool) -> tuple[np.ndarray, str]:
    """An adjacency matrix and its name: the real one if present, otherwise a simulated one."""
    path = data_file(f"protein_{size}.csv")
    if path and not quick:
        return np.genfromtxt(path, delimiter=","), path.name
    n, random = 24 if quick else size, np.random.default_rng(0)
    frame = np.linalg.qr(random.standard_normal((n, 3)))[0]
    scores = frame * (n * np.array([0.55, 0.4, -0.45])) @ frame.T + random.standard_normal((n, n))
    lower = np.tril(scores > (1 if quick else 2.5), -1)
    return (lower | lower.T).astype(float), f"a simulated network of {n} nodes"


def save_figure(figure: object, folder: Path, name: str) -> None:
    """Write a matplotlib figure to `folder/name` and say where it went."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=130, bbox_inches="tight")
    print(f"Saved {folder / name}")
