"""Results do not depend on autocast or inference mode, nor on arrays standing in for tensors."""

import pickle
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from tests.support.frames import haar
from torch_stiefel import constraints, geometry, transforms

MAPS = [
    transforms.PolarTransform,
    transforms.CayleyTransform,
    transforms.GivensTransform,
    transforms.GrassmannCayleyTransform,
]


def everything_of(kind):
    def call(matrix, frame):
        one = kind(9, 3) if kind is transforms.PolarTransform else kind(9, 3, frame)
        shape = one.inverse_shape((9, 3))
        x = matrix.reshape(-1)[: shape.numel()].reshape(shape)
        return one(x), one.log_abs_det_jacobian(x), one.inv(frame), one.inv(one(x))

    return call


def plain_functions(matrix, frame):
    return (
        geometry.polar(matrix),
        geometry.principal_angles(geometry.polar(matrix), frame),
        geometry.angles_to_frame(matrix.reshape(-1)[:21], 9, 3),
        geometry.frame_to_angles(frame),
        transforms.autograd_log_jacobian(transforms.CayleyTransform(3, 2), matrix[0]),
    )


each_call = pytest.mark.parametrize("call", [plain_functions, *map(everything_of, MAPS)])


@pytest.fixture
def inputs():
    return 0.3 * torch.randn(9, 3), haar(9, 3, dtype=torch.float32)


@each_call
def test_autocast_changes_no_value_and_no_gradient(call, inputs, device):
    def with_gradients():
        leaves = [one.clone().requires_grad_() for one in inputs]
        results = call(*leaves)
        total = sum(one.sin().sum() for one in results)
        return results, torch.autograd.grad(total, leaves)

    with torch.autocast(device.type, torch.bfloat16):
        found = with_gradients()
        assert (inputs[0].mT @ inputs[1]).dtype == torch.bfloat16
    assert_close(found, with_gradients(), atol=0, rtol=0)


@each_call
def test_inference_mode_changes_nothing(call, inputs):
    with torch.inference_mode():
        found = call(*(one.clone() for one in inputs))
    assert_close(found, call(*inputs))


@each_call
def test_arrays_serve_for_tensors(call, inputs):
    with torch.device("cpu"):
        inputs = [one.cpu() for one in inputs]
        assert_close(call(*(one.numpy() for one in inputs)), call(*inputs))
        assert constraints.stiefel(9, 3).check(inputs[1].numpy())


def test_unpickling_a_support_registers_its_maps():
    script = (
        "import pickle, sys, torch; support = pickle.load(sys.stdin.buffer);"
        "assert torch.distributions.biject_to(support).special;"
        "assert torch.distributions.transform_to(support).special"
    )
    support = pickle.dumps(constraints.special_orthogonal(3))
    subprocess.run([sys.executable, "-c", script], input=support, check=True)
