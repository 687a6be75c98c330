"""Dtypes, autocast, the meta device, compilation and several processes."""

import copy
import io
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support.layers import moved, parameter_of, residual
from torch_stiefel import ApproximationWarning
from torch_stiefel._utils import precision as _precision
from torch_stiefel.nn import StiefelLinear, low_rank, orthogonal, reanchor

each_half = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])


@each_half
@pytest.mark.parametrize("size", [(3, 8), (6, 6)])
@pytest.mark.parametrize("cast_first", [True, False])
def test_half_precision_only_rounds_a_float32_frame(method, dtype, size, cast_first):
    layer = nn.Linear(*size, dtype=dtype if cast_first else None)
    layer = moved(orthogonal(layer, method=method).to(dtype), scale=2.0)
    epsilon = torch.finfo(dtype).eps
    assert layer.weight.dtype == dtype
    assert residual(layer.weight) < epsilon
    wider = copy.deepcopy(layer).float()
    assert residual(wider.weight) < 1e-6
    assert_close(layer.weight.float(), wider.weight, atol=epsilon / 2, rtol=0)
    layer(torch.randn(4, size[0], dtype=dtype)).sum().backward()
    assert parameter_of(layer).grad.isfinite().all()
    assert_close(reanchor(layer).weight.float(), wider.weight, atol=2 * epsilon, rtol=0)


@each_half
@pytest.mark.parametrize("size", [(3, 8), (100, 100)])
def test_autocast_does_not_reach_the_map(method, dtype, size, device):
    layer = moved(StiefelLinear(*size, method=method), scale=0.01)
    upstream = torch.randn(size[::-1])

    def with_gradient():
        weight = layer.weight
        return weight, torch.autograd.grad(weight, parameter_of(layer), upstream)

    with torch.autocast(device.type, dtype):
        found, outputs = with_gradient(), layer(torch.randn(4, size[0]))
    assert_close(found, with_gradient(), atol=0, rtol=0)
    assert outputs.dtype == dtype
    with torch.autocast(device.type, dtype):
        reanchor(layer)
    assert_close(layer.weight, found[0])


def test_training_goes_on_after_inference_mode(method):
    layer, inputs = moved(StiefelLinear(3, 8, method=method)), torch.randn(4, 3, requires_grad=True)
    expected = layer(inputs)
    with torch.inference_mode():
        assert torch.equal(layer(inputs), expected)
        layer.weight = layer.weight
        reanchor(layer)(inputs)
        built = StiefelLinear(3, 8, method=method)
        assert residual(built.weight) < 1e-6
    layer.requires_grad_(False)(inputs).sum().backward()  # This one is served from the cache.
    assert_close(inputs.grad[0], layer.weight.sum(0))
    layer.requires_grad_()(inputs).sum().backward()
    assert parameter_of(layer).grad.any()


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no jit.trace")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.filterwarnings("ignore:Converting a tensor")  # Branches on shapes.
@pytest.mark.parametrize(
    ("method", "size"),
    [
        ("givens", (3, 20)),
        ("givens", (4, 4)),
        ("polar", (3, 8)),
        ("polar", (96, 96)),
        ("cayley", (24, 30)),
    ],
)
def test_a_trace_can_be_saved_and_trained(method, size):
    layer, inputs = StiefelLinear(*size, method=method), torch.randn(4, size[0])
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(layer, inputs), file)
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    loaded.load_state_dict(moved(layer, scale=0.01).state_dict())
    outputs = [one(inputs) for one in (loaded, layer)]
    assert_close(*outputs)
    for one in outputs:
        one.sin().sum().backward()
    assert_close(
        *([one.grad for one in each.parameters()] for each in (loaded, layer)), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("size", [(3, 8), (6, 6)])
def test_float64_has_full_accuracy_however_it_is_reached(method, size):
    single = moved(StiefelLinear(*size, method=method))
    loaded = orthogonal(nn.Linear(*size).double(), method=method)
    assert residual(moved(loaded).weight) < 1e-13
    loaded.load_state_dict(single.state_dict())
    for layer in (loaded, copy.deepcopy(single).double()):
        assert residual(layer.weight) < 1e-13
        assert_close(layer.weight.float(), single.weight)


def test_building_on_the_meta_device(method, device):
    def build():
        with torch.device("meta"):
            return orthogonal(nn.Conv1d(2, 4, 3), method=method)

    assert build()(torch.empty(1, 2, 5, device="meta")).shape == (1, 4, 3)
    source = moved(orthogonal(nn.Conv1d(2, 4, 3), method=method))
    assigned, copied, fresh = build(), *(build().to_empty(device=device) for _ in range(2))
    assigned.load_state_dict(source.state_dict(), assign=True)
    copied.load_state_dict(source.state_dict())
    assert torch.equal(assigned.weight, source.weight)
    assert torch.equal(copied.weight, source.weight)
    for value in fresh.state_dict().values():
        value.fill_(torch.nan)
    fresh.reset_parameters()
    first = fresh.weight
    assert residual(first.flatten(1)) < 1e-6
    fresh.reset_parameters()
    assert (fresh.weight - first).norm() > 0.5


def assign_identity(layer):
    if nn.utils.parametrize.is_parametrized(layer):
        layer.weight = torch.eye(5, 2)


def write_identity_in_steps(layer):
    layer.weight.data.zero_()
    layer.weight.data.fill_diagonal_(3)


@pytest.mark.parametrize(
    "initialise", [assign_identity, write_identity_in_steps, lambda one: nn.init.eye_(one.weight)]
)
def test_a_modules_own_initialiser_is_obeyed(method, initialise):
    class StartsAtIdentity(nn.Linear):
        def reset_parameters(self):
            super().reset_parameters()
            initialise(self)

    layer = moved(orthogonal(StartsAtIdentity(2, 5), method=method))
    layer.reset_parameters()
    assert_close(layer.weight, torch.eye(5, 2))


def check_compiled(layer, backend):
    torch.compiler.reset()
    inputs = torch.randn(4, layer.in_features)
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    for _ in range(2):
        outputs = [call(inputs) for call in (compiled, layer)]
        gradients = [torch.autograd.grad(one.sin().sum(), parameter_of(layer)) for one in outputs]
        assert_close(*outputs)
        assert_close(*gradients, atol=1e-4, rtol=1e-4)
        moved(reanchor(layer))


@pytest.mark.parametrize(
    ("method", "size"), [("cayley", (4, 4)), ("givens", (2, 20)), ("polar", (2, 20))]
)
def test_compiles_to_one_graph(method, size):
    check_compiled(moved(StiefelLinear(*size, method=method)), "aot_eager")


def test_compiling_and_exporting_obey_an_earlier_write():
    torch.compiler.reset()
    layer = StiefelLinear(2, 5, bias=False)
    compiled = torch.compile(lambda inputs: layer(inputs), fullgraph=True, backend="eager")
    nn.init.eye_(layer.weight)
    assert_close(compiled(torch.eye(2)), torch.eye(2, 5))
    other = StiefelLinear(2, 5)
    other.weight.data_ptr()  # Another layer's weight awaits a comparison.
    layer.weight.data.neg_()
    exported = torch.export.export(layer, (torch.eye(2),)).module()
    assert_close(exported(torch.eye(2)), -torch.eye(2, 5))


@pytest.mark.parametrize("register", [orthogonal, lambda layer: low_rank(layer, 2)])
@torch.no_grad()
def test_compiled_inference_stores_the_weight_and_is_never_stale(register):
    torch.compiler.reset()
    layer, inputs = moved(register(nn.Linear(3, 8))), torch.randn(4, 3)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for _ in range(2):
        compiled(inputs)
        with torch.profiler.profile() as profile:
            outputs = compiled(inputs)
        assert not any("linalg" in one.name for one in profile.events())
        assert_close(outputs, layer(inputs))
        parameter_of(layer).data.neg_()


def test_a_low_rank_layer_compiles_to_one_graph():
    check_compiled(low_rank(nn.Linear(5, 4), 2, bounds=(0, 1)), "aot_eager")


def test_compiles_with_inductor():
    from torch._inductor import config

    # Else it starts interpreters, to probe each set of vector instructions and as workers.
    with config.patch({"cpp.vec_isa_ok": False, "compile_threads": 1}):
        check_compiled(moved(StiefelLinear(2, 5)), "inductor")


@pytest.fixture
def reduced_precision():
    _precision._warn_once.cache_clear()
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")
    _precision._warn_once.cache_clear()


@pytest.mark.parametrize("compiled", [False, True])
def test_tf32_gives_one_warning(reduced_precision, compiled):
    torch.compiler.reset()
    layer, inputs = StiefelLinear(2, 5), torch.randn(3, 2)
    call = torch.compile(layer, fullgraph=True, backend="eager") if compiled else layer
    with warnings.catch_warnings(action="error", category=ApproximationWarning):
        StiefelLinear(2, 5).double()(inputs.double())
    with pytest.warns(ApproximationWarning, match="tf32"):
        call(inputs)
    with warnings.catch_warnings(action="error", category=ApproximationWarning):
        call(inputs)
