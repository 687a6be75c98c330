"""The file format of saved posteriors and checkpoints: a zip of JSON and NumPy arrays, no pickle.

`header.json` holds the format's name and version, the kind of file, the caller's fields and the
tensors' names in order. Tensor number i is `i.npy`. The zip's checksums catch damage.
"""

import contextlib
import errno
import glob
import json
import math
import os
import stat
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_stiefel._utils.scratch import remove_abandoned, scratch_folder
from torch_stiefel.infer.results.memory import memory_size

FORMAT, VERSION = "torch_stiefel", 1
PathLike = str | os.PathLike[str]

_MOST_HEADER_BYTES = 2**29


def write_archive(
    path: PathLike, kind: str, fields: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> None:
    """Write a file whole or not at all: whatever was at `path` survives any failure."""
    path = Path(path).resolve()
    check_writable(path)
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "fields": fields}
    text = json.dumps({**header, "tensors": list(tensors)}, indent=1)
    # Releases before 0.3 named their temporary files after the target.
    remove_abandoned(path.parent, f".{glob.escape(path.name)}.{'[0-9a-f]' * 32}.partial")
    # On Windows a file would keep the access rules of a private folder.
    with scratch_folder(path.parent, 0o777 if os.name == "nt" else 0o700) as folder:
        scratch = folder / path.name
        with scratch.open("wb") as file:
            _copy_access(path, scratch)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", text)
                for index, tensor in enumerate(tensors.values()):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                        np.save(member, tensor.detach().cpu().numpy(), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)


def _copy_access(old: Path, new: Path) -> None:
    """Before anything is written, so that a private file's contents are never open to others."""
    if not old.exists():
        return
    status = old.stat()
    for owner in (status.st_uid, -1):  # Only root may give a file away; a group may still be kept.
        with contextlib.suppress(AttributeError, OSError):
            os.chown(new, owner, status.st_gid)
            break
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        new.chmod(stat.S_IMODE(status.st_mode))


def check_writable(path: PathLike) -> None:
    """Refuse a path that is a folder, or whose folder is missing."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")


def read_archive(
    path: PathLike, kind: str, needed: Collection[str] = ()
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The fields, among them all the `needed`, and the tensors, on the CPU, of such a file."""
    with open(path, "rb") as file:
        is_zip = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                _check_sizes(archive, path)
                named = "header.json" in archive.namelist()
                header = json.loads(archive.read("header.json")) if named else {}
                problem = _problem(header, kind)
                if problem is None:
                    names = enumerate(header["tensors"])
                    tensors = {name: _tensor(archive, i) for i, name in names}
                    if absent := set(needed) - header["fields"].keys():
                        raise ValueError(f"its header lacks {sorted(absent)}")
                    return header["fields"], tensors
        except MemoryError:
            raise
        except Exception as error:  # One wrong byte can make zipfile or NumPy raise anything.
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise  # The disk failed, and the file may be whole.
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


def _check_sizes(archive: zipfile.ZipFile, path: PathLike) -> None:
    """Compare the sizes that the zip declares with the file's own, and with the memory."""
    members, on_disk = archive.infolist(), os.path.getsize(path)
    if sum(one.file_size for one in members if one.compress_type == zipfile.ZIP_STORED) > on_disk:
        raise ValueError(f"it declares more than its {on_disk} bytes")
    if any(one.filename == "header.json" and one.file_size > _MOST_HEADER_BYTES for one in members):
        raise ValueError(f"its header is past the limit of {_MOST_HEADER_BYTES} bytes")
    needed, memory = sum(one.file_size for one in members), memory_size(torch.device("cpu"))
    if needed > memory:
        raise MemoryError(
            f"{path} holds {needed / 2**30:.1f} GiB, and this process may use "
            f"{memory / 2**30:.1f}. Open it where there is more, or fit again with thin or keep."
        )


def _tensor(archive: zipfile.ZipFile, index: int) -> Tensor:
    entry = archive.getinfo(f"{index}.npy")
    with archive.open(entry) as member:
        is_first_version = np.lib.format.read_magic(member) == (1, 0)
        readers = (np.lib.format.read_array_header_2_0, np.lib.format.read_array_header_1_0)
        shape, _, dtype = readers[is_first_version](member)
        if math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError(f"an array declares the shape {shape}, and has other contents")
    with archive.open(entry) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # The checksum is compared at the end of the member.
    return torch.from_numpy(array)
