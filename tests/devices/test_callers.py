"""No public name minds the caller's inference mode or autocast, or NumPy arrays for tensors."""

import functools
import inspect

import pyro
import pytest
import torch

import tests.devices.fit_cases
import tests.devices.tensor_cases  # noqa: F401
from tests.devices.inputs import CASES, Inputs, tensors_in
from torch_stiefel import geometry, infer, models, plot, special, stats

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_stiefel.ConvergenceWarning", "ignore::torch_stiefel.ApproximationWarning"
)
# Their arguments go to the user's model as they are.
ENGINES = {"sample", "approximate", "optimize", "sample_prior", "log_evidence"}


def results(name):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    # Autocast leaves float64 alone.
    return tensors_in(CASES[name].run(Inputs("cpu", torch.float32, trains=False)))


@pytest.fixture
def arrays_for_tensors(monkeypatch):
    """A function after which public calls get arrays. It lists those that refuse them."""
    refusals, depth = set(), 0

    def as_array(value):
        is_data = isinstance(value, torch.Tensor) and not value.requires_grad
        return value.numpy() if is_data else value

    def patch(owner, name):
        function = getattr(owner, name)

        @functools.wraps(function)
        def with_arrays(*args, **kwargs):
            nonlocal depth
            depth += 1
            try:
                if depth == 1:
                    named = {key: as_array(value) for key, value in kwargs.items()}
                    try:
                        return function(*map(as_array, args), **named)
                    except (TypeError, AttributeError, ValueError) as error:
                        refusals.add(f"{owner.__name__}.{name}: {error}")
                return function(*args, **kwargs)
            finally:
                depth -= 1

        monkeypatch.setattr(owner, name, with_arrays)

    def start():
        for part in (geometry, special, infer, models, stats, plot):
            for name in set(part.__all__) - ENGINES:
                public = getattr(part, name)
                if inspect.isfunction(public):
                    patch(part, name)
                elif part in (models, stats) and not issubclass(
                    public, pyro.distributions.Distribution
                ):
                    for method in dir(public):
                        is_public = method == "__init__" or not method.startswith("_")
                        if is_public and inspect.isfunction(inspect.getattr_static(public, method)):
                            patch(public, method)
        return refusals

    return start


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.names])
def test_modes_and_arrays_change_no_result(name, arrays_for_tensors):
    expected = results(name)
    refusals = arrays_for_tensors()
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        found = results(name)
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert not refusals
