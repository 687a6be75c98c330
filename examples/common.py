"""The command-line flags and data folder that all examples and benchmarks share."""

import argparse
import os
from pathlib import Path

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


def save_figure(figure: object, folder: Path, name: str) -> None:
    """Write a matplotlib figure to `folder/name` and say where it went."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=130, bbox_inches="tight")
    print(f"Saved {folder / name}")
