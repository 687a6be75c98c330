"""Knowing a run that release 0.1.0 began, which must go on in the coordinates of that release."""

from collections.abc import Mapping
from typing import Any

from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.checkpoint import CheckpointFile


def resumes_first_release(options: Mapping[str, Any]) -> bool:
    """Whether these options of `sample` name one of its checkpoints."""
    if (path := options.get("checkpoint")) is None:
        return False
    processes = Processes(options.get("distributed", False))
    fields = CheckpointFile(path, "sampler checkpoint", {"seed": 0}, (), processes).fields
    return bool(fields) and "layout" not in fields
