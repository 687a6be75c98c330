"""The old name and arguments of `approximate`."""

import inspect
from typing import Any

from torch_stiefel.infer.optim.variational.fit import approximate
from torch_stiefel.infer.optim.variational.pilots import _ELBO_STEPS

__all__ = ["_ELBO_STEPS", "fit_variational"]


def with_batches(engine: Any) -> Any:
    """The engine, taking `batches`."""

    def call(model: Any, *args: Any, batches: Any = None, **options: Any) -> Any:
        if batches is not None:
            options["model_kwargs"] = {"batch": batches}
        return engine(model, *args, **options)

    signature = inspect.signature(engine)
    extra = inspect.Parameter("batches", inspect.Parameter.KEYWORD_ONLY, default=None)
    call.__signature__ = signature.replace(parameters=[*signature.parameters.values(), extra])  # type: ignore
    return call


fit_variational = with_batches(approximate)
