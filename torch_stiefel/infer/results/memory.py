"""Refusing, before it starts, a run whose draws would not fit."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

# Aligning and summarising a posterior makes copies of its largest site.
_USABLE_SHARE = 1 / 3
_ASSUMED_BYTES = 16 * 2**30  # Where the system does not say.


def memory_size(device: torch.device) -> int:
    """The bytes that a device offers: a GPU's own, or the least of this process's limits."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        size = _ASSUMED_BYTES
    return min([size, *_control_group_limits(), *_room_under_ulimits()])


def check_draws_fit(bytes_by_site: dict[str, int], device: torch.device, remedy: str) -> None:
    """Refuse draws that would take more than a third of the device's memory."""
    needed, allowed = sum(bytes_by_site.values()), _USABLE_SHARE * memory_size(device)
    if needed > allowed:
        largest = max(bytes_by_site, key=bytes_by_site.__getitem__)
        raise MemoryError(
            f"The draws would take {needed / 2**30:.1f} GiB, most of it for {largest!r}, and the "
            f"limit is a third of the memory that this process may use, {allowed / 2**30:.1f} GiB. "
            f"{remedy}"
        )


def _control_group_limits() -> Iterator[int]:
    """Those of a container or a batch job, which may be set on any group above the process's."""
    for line in _lines("/proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                limit = _lines(f"/sys/fs/cgroup/{controllers}{folder}/{name}")
                yield from map(int, filter(str.isdigit, limit))


def _room_under_ulimits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. Torch's own libraries take gigabytes of the first."""
    if sys.platform != "win32":
        import resource

        used = dict(line.partition(":")[::2] for line in _lines("/proc/self/status"))
        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(0, limit - 1024 * int(used.get(field, "0").split()[0]))


def _lines(path: str) -> list[str]:
    with contextlib.suppress(OSError):
        return Path(path).read_text(errors="replace").splitlines()
    return []
