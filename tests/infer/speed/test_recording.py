"""A recording keeps no state: its outputs depend on its input alone."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.programs import function_of, scripts
from torch_stiefel.infer.speed.program import UnrecordableError, record
from torch_stiefel.infer.speed.pruning import pruned
from torch_stiefel.infer.speed.recording import Recording


@settings(max_examples=120)
@given(scripts, st.sampled_from([torch.float32, torch.float64]))
def test_generated_programs_replay_as_they_run(script, dtype):
    function = function_of(script)
    inputs = torch.randn(4, 3, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    recording = Recording(record(function, inputs[0]))
    for x in inputs[[1, 2, 1, 1, 3, 0]]:
        torch.testing.assert_close(recording(x), function(x))


def test_a_recording_neither_writes_nor_reads_the_callers_memory_again():
    workspace, data = torch.zeros(100), torch.ones(100)
    program = record(lambda x: [torch.mul(x, data, out=workspace).sum()], torch.ones(100))
    recording = Recording(program)
    data.zero_()
    assert recording(torch.full((100,), 3.0))[0] == 300
    assert workspace.eq(1).all()


def test_only_the_work_that_depends_on_the_input_is_kept():
    def function(x):
        covariance = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        covariance += 0.1 * torch.eye(2)
        x.exp(), torch.empty(2).copy_(x)
        return [torch.linalg.cholesky(covariance) @ (1 * x.sin().clone() + x.sin())]

    calls = pruned(record(function, torch.ones(2)), keep_checks=True).calls
    assert [call.name for call in calls] == ["sin", "add", "mv"]


def _swallowing(x):
    try:
        return torch.linalg.cholesky(-x.diag()).diagonal()
    except RuntimeError:
        return x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * x.sum().item(),
        lambda x: x if x.tolist()[0] > 0 else -x,
        lambda x: x if x.numpy().min() > 0 else -x,
        lambda x: x if torch.equal(x, x.abs()) else -x,
        lambda x: x[x > 0].sum(),
        lambda x: x + torch.rand(2),
        _swallowing,
    ],
    ids=["item", "tolist", "numpy", "equal", "mask", "random", "exception"],
)
def test_what_might_differ_for_another_input_is_refused(function):
    with pytest.raises(UnrecordableError):
        record(lambda x: [function(x)], torch.ones(2))
    assert not {"tolist", "numpy"} & vars(torch.Tensor).keys()
