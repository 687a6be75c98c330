"""Refusing, before it starts, a run whose draws would not fit."""

import os
from pathlib import Path

import torch

# Aligning and summarising a posterior makes copies of its largest site.
_USABLE_SHARE = 1 / 3
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_ASSUMED_BYTES = 16 * 2**30  # Where the system does not say.


def memory_size(device: torch.device) -> int:
    """The bytes of memory of a device: a GPU's own, or the machine's or its container's."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        size = _ASSUMED_BYTES
    try:
        return min(size, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return size


def check_draws_fit(bytes_by_site: dict[str, int], device: torch.device, remedy: str) -> None:
    """Refuse draws that would take more than a third of the device's memory."""
    needed, allowed = sum(bytes_by_site.values()), _USABLE_SHARE * memory_size(device)
    if needed > allowed:
        largest = max(bytes_by_site, key=bytes_by_site.__getitem__)
        raise MemoryError(
            f"The draws would take {needed / 2**30:.1f} GiB, most of it for {largest!r}, and the "
            f"limit is a third of the memory, {allowed / 2**30:.1f} GiB. {remedy}"
        )
