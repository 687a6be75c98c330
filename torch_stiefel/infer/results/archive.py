"""The file format of saved posteriors and checkpoints: a zip of JSON and NumPy arrays, no pickle.

`header.json` holds the format's name and version, the kind of file, the caller's fields and the
tensors' names in order. Tensor number i is `i.npy`. The zip's checksums catch damage.
"""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

FORMAT, VERSION = "torch_stiefel", 1
PathLike = str | os.PathLike[str]

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError)


def write_archive(
    path: PathLike, kind: str, fields: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> None:
    """Write a file whole or not at all: whatever was at `path` survives any failure."""
    path = Path(path).resolve()
    check_writable(path)
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "fields": fields}
    text = json.dumps({**header, "tensors": list(tensors)}, indent=1)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with scratch.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", text)
                for index, tensor in enumerate(tensors.values()):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                        np.save(member, tensor.detach().cpu().numpy(), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Refuse a path that is a folder, or whose folder is missing."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The fields and the tensors, on the CPU, of a file of this kind."""
    with open(path, "rb") as file:
        is_zip = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                named = "header.json" in archive.namelist()
                header = json.loads(archive.read("header.json")) if named else {}
                problem = _problem(header, kind)
                if problem is None:
                    names = enumerate(header["tensors"])
                    return header["fields"], {name: _tensor(archive, i) for i, name in names}
        except _DAMAGE as error:
            problem = _problem({}, kind)
            if is_zip or file.seek(0, os.SEEK_END) == 0:
                problem = f"is truncated or damaged ({error}). Copy or save it again"
    raise ValueError(f"{path} {problem}.")


def tensors_under(
    group: str, tensors: Mapping[str, Tensor], device: torch.device | str
) -> dict[str, Tensor]:
    """The tensors named `group/name`, by name."""
    return {
        key.removeprefix(f"{group}/"): value.to(device)
        for key, value in tensors.items()
        if key.startswith(f"{group}/")
    }


def _problem(header: object, kind: str) -> str | None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        return f"is not a torch_stiefel {kind} file"
    if header["version"] > VERSION:
        return (
            f"has format {header['version']}, and this release reads up to format {VERSION}. "
            "Upgrade torch_stiefel"
        )
    return None if header["kind"] == kind else f"holds a {header['kind']}, not a {kind}"


def _tensor(archive: zipfile.ZipFile, index: int) -> Tensor:
    with archive.open(f"{index}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # The checksum is compared at the end of the member.
    return torch.from_numpy(array)
