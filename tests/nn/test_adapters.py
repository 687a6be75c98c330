"""Orthonormal LoRA factors in PEFT, on a tiny model built from a config."""

import copy

import pytest
import torch
from torch.testing import assert_close

from tests.support.layers import moved, residual, train
from torch_stiefel import nn

peft, transformers = pytest.importorskip("peft"), pytest.importorskip("transformers")
TOKENS = [1, 5, 2, 7, 3]
pytestmark = pytest.mark.filterwarnings("error:.*(adapter keys|written to in place)")


def base():
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 12, "vocab_size": 11}
    config = transformers.LlamaConfig(num_hidden_layers=1, num_attention_heads=2, **sizes)
    return transformers.LlamaForCausalLM(config)


def lora(seed=0, **more):
    model = base()
    torch.manual_seed(seed)
    options = {"r": 2, "target_modules": ["q_proj", "v_proj", "down_proj"], **more}
    return peft.get_peft_model(model, peft.LoraConfig(init_lora_weights=False, **options))


def downs(model, adapter="default"):
    return [one.lora_A[adapter] for one in model.modules() if hasattr(one, "lora_A")]


def logits(model):
    return model.eval()(torch.tensor([TOKENS])).logits


def trained(model):
    train(torch.optim.Adam(model.parameters(), 0.05), lambda: logits(model).sin().sum(), 3)
    return model


ROUTES = {
    "adapters": nn.constrain_adapters,
    "both factors": lambda model: nn.constrain(model, ["lora_A", "lora_B"], "polar"),
}


@pytest.mark.parametrize("use_dora", [False, True])
def test_a_trained_adapter_keeps_its_function_when_constrained_loaded_or_merged(use_dora, tmp_path):
    model = lora(use_dora=use_dora)
    expected = logits(model)
    model.save_pretrained(tmp_path)
    other = nn.constrain_adapters(lora(1, use_dora=use_dora))
    other.load_adapter(tmp_path, "default")
    other.load_adapter(tmp_path, "second")
    nn.constrain_adapters(other)
    for one in (nn.constrain_adapters(model), other):
        assert_close(logits(one), expected)
    assert all(residual(one.weight) < 1e-6 for one in downs(model) + downs(other, "second"))
    assert not any(one.requires_grad for one in downs(other, "second")[0].parameters())
    expected = logits(trained(model))
    assert_close(logits(copy.deepcopy(model).merge_and_unload()), expected)
    model.merge_adapter()
    model.unmerge_adapter()
    assert_close(logits(model), expected)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("passes_state", [False, True])
def test_what_is_saved_is_an_ordinary_adapter(route, passes_state, tmp_path):
    model = trained(ROUTES[route](lora()))
    model.save_pretrained(tmp_path, state_dict=model.state_dict() if passes_state else None)
    ordinary = peft.get_peft_model_state_dict(lora())
    for state in (peft.load_peft_weights(tmp_path), peft.get_peft_model_state_dict(model)):
        assert state.keys() == ordinary.keys()
    assert_close(logits(peft.PeftModel.from_pretrained(base(), tmp_path)), logits(model))
    other = ROUTES[route](lora(1))
    other.load_adapter(tmp_path, "default")
    assert_close(other.state_dict(), model.state_dict(), atol=0, rtol=0)
    if route == "adapters":
        later = lora(2)
        later.save_pretrained(tmp_path)  # Beside coordinates that are now stale.
        other.load_adapter(tmp_path, "default")
        assert_close(logits(other), logits(later))


@pytest.mark.parametrize("plain", [False, True])
def test_factors_constrained_one_by_one_come_back_too(plain, tmp_path):
    model, other = lora(), lora(1)
    for layer in downs(model) + downs(other):
        moved(nn.orthogonal(layer))
    model.save_pretrained(tmp_path, state_dict=nn.plain_state_dict(model) if plain else None)
    other.load_adapter(tmp_path, "default")
    for one in (other, peft.PeftModel.from_pretrained(base(), tmp_path)):
        assert_close(logits(one), logits(model))


def test_an_adapter_that_holds_the_maps_own_keys_still_loads():
    model, other = (nn.constrain_adapters(lora(seed)) for seed in (0, 1))
    state = peft.get_peft_model_state_dict(model, model.state_dict())
    assert any("original" in key for key in state)
    peft.set_peft_model_state_dict(other, state)
    assert torch.equal(logits(other), logits(model))


def test_trainer_resumes_exactly_with_gradient_checkpointing(tmp_path):
    pytest.importorskip("accelerate")

    def run(seed, **more):
        model = nn.constrain_adapters(lora(seed))
        options = transformers.TrainingArguments(
            tmp_path,
            max_steps=4,
            save_steps=2,
            learning_rate=0.1,
            gradient_checkpointing=True,
            use_cpu=True,
            report_to=[],
        )
        rows = [{"input_ids": TOKENS, "labels": TOKENS}]
        transformers.Trainer(model, options, train_dataset=rows).train(**more)
        return [one.weight for one in downs(model)]

    straight = run(0)
    assert_close(run(1, resume_from_checkpoint=tmp_path / "checkpoint-2"), straight)
    assert (straight[0] - downs(nn.constrain_adapters(lora()))[0].weight).norm() > 0.1


def test_bayesian_lora_has_a_site_for_each_factor():
    poutine = pytest.importorskip("pyro.poutine")
    from torch_stiefel.distributions import StiefelUniform

    model = nn.constrain_adapters(lora())
    for layer in downs(model):
        nn.set_prior(layer, StiefelUniform(layer.in_features, 2))
    trace = poutine.trace(logits).get_trace(model)
    paths = [path for path, one in model.named_modules() if one in downs(model)]
    assert set(trace.stochastic_nodes) == {f"{path}.weight_frame" for path in paths}
    assert_close(poutine.replay(logits, trace)(model), trace.nodes["_RETURN"]["value"])


def test_errors_name_the_cause():
    with pytest.raises(ValueError, match="get_peft_model"):
        nn.constrain_adapters(base())
    with pytest.raises(ValueError, match="rank 9 and only 8 inputs"):
        nn.constrain_adapters(lora(r=9))
