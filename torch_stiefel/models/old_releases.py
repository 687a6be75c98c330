"""All that the ready models do only for the sake of releases 0.1.0 and 0.2.0."""

from collections.abc import Mapping
from typing import Any

from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.checkpoint import CheckpointFile
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.plan import Plan


class RunHook:
    """In 0.2.0, a model with a sampler of its own extended `_run`."""

    def _run(self: Any, data: Any, method: str, options: dict[str, Any]) -> Posterior:
        return self._chosen_plan(data, method, options).run(method)


def former_plan(model: Any, data: Any, method: str, options: Mapping[str, Any]) -> Plan | None:
    """For a model that extends `_run`, or a checkpoint that today's plan could not resume."""
    kind = model._kind()
    if type(model)._run is not RunHook._run:
        if method in model._general_methods or kind == "ReadyModel":
            options = model._with_defaults_and_start(data, method, options)
        return Plan(data, (method, dict(options)), {}, model._run)
    if method != "hmc" or not (saved := _saved_fields(options, "sampler checkpoint")):
        return None
    settings, is_plain = saved["settings"], False
    kept: tuple[str, ...] = ()
    if kind == "LangevinModel":  # 0.1.0 gave "hmc" to the general sampler; 0.2.0 warmed up longer.
        is_plain, kept = "method" not in settings, ("num_warmup",)
    elif "layout" not in saved:  # 0.1.0 had no other coordinates, and other defaults for curves.
        is_plain = kind == "SparsePPCA" or (kind == "PPCA" and data.features > data.count)
        kept = ("anchor", "target_acceptance") if kind == "FunctionalPCA" else ()
    options = {**{name: settings[name] for name in kept}, **options}
    return (model._plain_plan if is_plain else model._chosen_plan)(data, method, options)


def resumes_logarithmic_scales(options: Mapping[str, Any]) -> bool:
    """Whether options of `approximate` name a checkpoint of 0.2.0, with log singular values."""
    return _saved_fields(options, "variational checkpoint").get("layout", 3) < 3


def _saved_fields(options: Mapping[str, Any], kind: str) -> dict[str, Any]:
    if (path := options.get("checkpoint")) is None:
        return {}
    processes = Processes(options.get("distributed", False))
    return CheckpointFile(path, kind, {"seed": 0}, (), processes).fields
