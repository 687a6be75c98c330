"""What a model may offer the engines beyond its Pyro code."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor

from torch_stiefel.infer.density.symmetry.group import Symmetry

Values = dict[str, Tensor]

# (values with a leading chain dimension, whether the log density is wanted) to the float64 log
# joint density of shape (chains,), or None, and its gradient in each value.
JointDensity = Callable[[Values, bool], tuple[Tensor | None, Values]]


class TunedModel:
    """A Pyro model that knows its own symmetries, and perhaps its own gradient."""

    dims: Mapping[str, tuple[str, ...]] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    @property
    def _is_changed(self) -> bool:
        """Whether a subclass has replaced its parent's Pyro code, which no shortcut can follow."""
        authors = [one for one in type(self).__mro__ if "__call__" in vars(one)]
        return len(authors) > 2  # This class, and the one that wrote the model.

    def _pointwise(self, *args: Any, **kwargs: Any) -> Callable[[], object]:
        """The model on these arguments, to be run often, with a term for each observation."""
        return partial(self, *args, **kwargs)

    def _handwritten_density(self, *args: Any, **kwargs: Any) -> JointDensity | None:
        """A faster form of the log joint density for these arguments of the model, if there is one.

        The sampler checks it against the Pyro code before use, so a subclass cannot go wrong.
        """
        return None

    def _symmetry(self, *args: Any, **kwargs: Any) -> Symmetry | None:
        """The changes of columns that the engines are to undo in every result, if known."""
        return None

    def _align(self, samples: Values) -> Values:
        """Undo what `_symmetry` cannot state, in draws (chains, draws, ...) of some sites."""
        return samples

    def _conditionals(self, *args: Any, **kwargs: Any) -> dict[str, Callable[[Values], Tensor]]:
        """For some latent sites, new draws given draws (count, ...) of all. They mend VI's."""
        return {}
