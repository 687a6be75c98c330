"""Knowing a run that an earlier release began, which must go on as that one would have run it."""

from collections.abc import Mapping
from typing import Any

from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.checkpoint import CheckpointFile


def resumes_first_release(options: Mapping[str, Any]) -> bool:
    """Whether these options of `sample` name a checkpoint of release 0.1.0."""
    fields = _saved_fields(options)
    return bool(fields) and "layout" not in fields


def resumes_general_sampler(options: Mapping[str, Any]) -> bool:
    """Whether they name a checkpoint of `sample`, as all of that release's were."""
    fields = _saved_fields(options)
    return bool(fields) and "method" not in fields["settings"]


def saved_warmup(options: Mapping[str, Any], default: int) -> int:
    """The length of the checkpoint's warm-up, if there is one, where the default has changed."""
    return _saved_fields(options).get("settings", {}).get("num_warmup", default)


def resumes_logarithmic_scales(options: Mapping[str, Any]) -> bool:
    """Whether options of `approximate` name a checkpoint of 0.2.0, with log singular values."""
    return _saved_fields(options, "variational checkpoint").get("layout", 3) < 3


def _saved_fields(options: Mapping[str, Any], kind: str = "sampler checkpoint") -> dict[str, Any]:
    if (path := options.get("checkpoint")) is None:
        return {}
    processes = Processes(options.get("distributed", False))
    return CheckpointFile(path, kind, {"seed": 0}, (), processes).fields
