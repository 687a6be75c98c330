"""The parts of Pyro's `AutoGuide` that a new guide needs, all of which have private names."""

from typing import Any

from pyro.infer.autoguide import AutoGuide
from pyro.infer.autoguide.utils import deep_setattr, helpful_support_errors

__all__ = ["PrototypedGuide", "deep_setattr", "helpful_support_errors"]


class PrototypedGuide(AutoGuide):
    """An `AutoGuide` that builds its parameters from one trace of the model."""

    def _build(self, sites: dict[str, Any], /, *args: Any, **kwargs: Any) -> None:
        """Make the parameters, given the latent sites of that trace and the model's arguments."""
        raise NotImplementedError

    def _latent_sites(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """The latent sites. The model is traced with these arguments the first time."""
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        return dict(self.prototype_trace.iter_stochastic_nodes())

    def _plates(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """This run's plates by name, each with its subsample drawn."""
        return self._create_plates(*args, **kwargs)

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        super()._setup_prototype(*args, **kwargs)
        self._build(self._latent_sites(), *args, **kwargs)
