"""The layers inside transformers, PEFT and Lightning, on tiny models built from a config."""

import copy

import pytest
import torch
from torch.nn.utils import parametrizations
from torch.testing import assert_close

from tests.support.layers import moved, residual
from torch_stiefel.geometry import polar
from torch_stiefel.nn import StiefelLinear, freeze, low_rank, orthogonal, plain_state_dict, reanchor

transformers = pytest.importorskip("transformers")
Plain = transformers.LlamaForCausalLM
TOKENS = [[1, 5, 2, 7, 3]]
pytestmark = pytest.mark.filterwarnings("error:.*(written to in place|took the nearest)")


def config(**more):
    sizes = {"hidden_size": 8, "intermediate_size": 12, "vocab_size": 11}
    return transformers.LlamaConfig(num_hidden_layers=1, num_attention_heads=2, **sizes, **more)


def projection(model):
    return model.model.layers[0].mlp.up_proj


def logits(model):
    return model.eval()(torch.tensor(TOKENS)).logits


class Orthogonal(Plain):
    def __init__(self, config):
        super().__init__(config)
        orthogonal(projection(self), method=getattr(config, "method", "cayley"))


class LowRank(Plain):
    def __init__(self, config):
        super().__init__(config)
        low_rank(projection(self), 2)


class Tied(Plain):
    def __init__(self, config):
        super().__init__(config)
        orthogonal(self.model.embed_tokens)


def load(kind, folder, **options):
    model, report = kind.from_pretrained(folder, output_loading_info=True, **options)
    assert not report["missing_keys"] and not report["unexpected_keys"]
    return model


@pytest.mark.parametrize(
    ("kind", "method"), [(Orthogonal, "cayley"), (Orthogonal, "givens"), (LowRank, None)]
)
def test_own_and_plain_checkpoints_come_back_whole(kind, method, tmp_path):
    model = kind(config(method=method))
    moved(projection(model))
    model.save_pretrained(tmp_path / "own")
    model.save_pretrained(tmp_path / "plain", state_dict=plain_state_dict(model))
    assert_close(logits(load(transformers.AutoModelForCausalLM, tmp_path / "plain")), logits(model))
    for folder in ("own", "plain"):
        again = load(kind, tmp_path / folder)
        assert again.state_dict().keys() == model.state_dict().keys()
        assert_close(projection(again).weight, projection(model).weight)
        logits(again).sum().backward()
        assert all(one.grad is not None for one in again.parameters())
        half = projection(load(kind, tmp_path / folder, dtype=torch.bfloat16, device_map="cpu"))
        assert_close(half.weight, projection(model).weight.bfloat16().cpu(), atol=0.02, rtol=0)
        assert {one.dtype for one in half.buffers()} == {torch.float32}


def test_a_pretrained_weight_that_is_no_frame_is_projected_aloud(tmp_path):
    plain = Plain(config())
    plain.save_pretrained(tmp_path)
    with pytest.warns(UserWarning, match="took the nearest"):
        model = load(Orthogonal, tmp_path)
    assert_close(projection(model).weight, polar(projection(plain).weight))


def test_a_weight_that_the_checkpoint_lacks_is_a_fresh_frame(tmp_path):
    plain = Plain(config())
    state = {key: one for key, one in plain.state_dict().items() if "up_proj" not in key}
    plain.save_pretrained(tmp_path, state_dict=state)
    assert residual(projection(Orthogonal.from_pretrained(tmp_path)).weight) < 1e-6


def test_a_tied_embedding_stays_tied_through_saving_and_loading(tmp_path):
    model = Tied(config(tie_word_embeddings=True))
    moved(model.model.embed_tokens)
    assert torch.equal(model.lm_head.weight, model.model.embed_tokens.weight)
    model.save_pretrained(tmp_path, state_dict=plain_state_dict(model))
    for kind in (Plain, Tied):
        again = load(kind, tmp_path)
        assert_close(logits(again), logits(model))
        assert len(list(again.parameters())) == len(list(model.parameters()))


def test_trainer_resumes_torchs_checkpoint_and_from_pretrained_refuses_it(tmp_path):
    pytest.importorskip("accelerate")

    def trainer(model):
        options = transformers.TrainingArguments(
            tmp_path, max_steps=2, save_steps=2, learning_rate=0.1, use_cpu=True, report_to=[]
        )
        rows = [{"input_ids": TOKENS[0], "labels": TOKENS[0]}]
        return transformers.Trainer(model, options, train_dataset=rows)

    old, new = Plain(config()), Orthogonal(config())
    parametrizations.orthogonal(projection(old))
    trainer(old).train()
    trainer(new).train(resume_from_checkpoint=True)
    assert_close(projection(new).weight, projection(old).weight)
    with pytest.raises(RuntimeError, match="another parametrisation"):
        Orthogonal.from_pretrained(tmp_path / "checkpoint-2")


@pytest.mark.parametrize("safe_merge", [False, True])
def test_lora_refuses_to_merge_until_the_layer_is_frozen(safe_merge):
    peft = pytest.importorskip("peft")
    options = peft.LoraConfig(r=2, target_modules=["up_proj"], init_lora_weights=False)
    model = peft.get_peft_model(Orthogonal(config()), options)
    orthogonal(projection(model.get_base_model()).lora_A["default"])
    expected = logits(model)
    with pytest.raises(RuntimeError, match="freeze"):
        model.merge_and_unload(safe_merge=safe_merge)
    assert torch.equal(logits(model), expected)
    freeze(projection(model.get_base_model()).base_layer)
    assert_close(logits(model.merge_and_unload(safe_merge=safe_merge)), expected)


def test_lightning_validates_in_inference_mode_and_resumes(tmp_path):
    lightning = pytest.importorskip("lightning.pytorch")

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = StiefelLinear(3, 8)

        def training_step(self, batch):
            return self.layer(batch).float().sin().sum()

        def validation_step(self, batch):
            with torch.no_grad():
                assert torch.equal(self.layer.weight, plain_state_dict(self.layer)["weight"])
            reanchor(self)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    def fit(task, epochs, **more):
        quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            precision="bf16-mixed",
            enable_checkpointing=False,
            num_sanity_val_steps=0,
            default_root_dir=tmp_path,
            **quiet,
        )
        trainer.fit(task, batches, batches, **more)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return task.layer.weight

    batches, task = torch.utils.data.DataLoader(torch.randn(8, 3), 4), Task()
    straight = fit(copy.deepcopy(task), 2)
    assert not torch.allclose(fit(task, 1), straight)
    assert_close(fit(Task(), 2, ckpt_path=tmp_path / "1.ckpt"), straight)
    assert residual(straight) < 1e-6
