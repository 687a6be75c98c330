"""What a ready model asks of an engine, and how to read the answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch_stiefel.infer.mcmc.sampler import sample
from torch_stiefel.infer.optim.mode import optimize
from torch_stiefel.infer.optim.variational.fit import approximate
from torch_stiefel.infer.results.posterior import Posterior

ENGINES: dict[str, Callable[..., Posterior]] = {"hmc": sample, "vi": approximate, "map": optimize}


@dataclass(frozen=True)
class Plan:
    """The call `engine(model, *args, **options)`, not yet made.

    A change of coordinates is a function from plan to plan. It swaps the model or its arguments,
    converts `options["init"]`, and adds a step that converts the draws back.

    Attributes:
        model: What the engine runs: the ready model, or one with the same posterior.
        args: Its arguments.
        options: The engine's. `keep` may name more sites than the user's does.
        engine: A sampler of the model's own; by default the general engine of the method.
        restore: Steps that take the engine's result, in order, to the user's sites.
    """

    model: Any
    args: tuple[Any, ...]
    options: Mapping[str, Any]
    engine: Callable[..., Posterior] | None = None
    restore: tuple[Callable[[Posterior], None], ...] = ()

    def run(self, method: str) -> Posterior:
        """Call the engine, and restore the user's sites."""
        posterior = (self.engine or ENGINES[method])(self.model, *self.args, **self.options)
        for step in self.restore:
            step(posterior)
        return posterior

    def with_options(self, **options: Any) -> "Plan":
        """The plan with these options, whatever they were."""
        return replace(self, options={**self.options, **options})

    def with_defaults(self, **options: Any) -> "Plan":
        """The plan with those of these options that it lacks."""
        return replace(self, options={**options, **self.options})

    def restored_by(self, step: Callable[[Posterior], None]) -> "Plan":
        """The plan with a step that edits the result, ahead of the steps added before it."""
        return replace(self, restore=(step, *self.restore))
