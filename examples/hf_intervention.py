"""Fine-tune a pretrained language model through a rank-4 orthonormal intervention.

The model stays frozen. After one block, the hidden state h becomes h + Rᵀ(Wh + b − Rh), where R has
four orthonormal rows: LoReFT, of Wu et al. (2024). It learns to answer "Peru ->" with "Lima".
Hugging Face's Trainer then saves it, reloads it, and resumes it from half-way.

It downloads distilbert/distilgpt2, about 350 MB. With --quick it builds a tiny model instead.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
import transformers
from common import argument_parser
from torch import Tensor, nn
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

from torch_stiefel.nn import StiefelLinear, plain_state_dict, reanchor

RANK = 4
CAPITALS = """France Paris, Germany Berlin, Italy Rome, Spain Madrid, Japan Tokyo, China Beijing,
    Russia Moscow, Egypt Cairo, Greece Athens, Poland Warsaw, Austria Vienna, Norway Oslo,
    Ireland Dublin, Iran Tehran, Cuba Havana, Kenya Nairobi, Peru Lima, Sweden Stockholm,
    Iraq Baghdad, Hungary Budapest, Portugal Lisbon, Thailand Bangkok, Denmark Copenhagen,
    Syria Damascus"""
NUM_TRAINING = 16

Row = dict[str, list[int]]


class SteeredGPT2(GPT2LMHeadModel):
    def __init__(self, config: GPT2Config) -> None:
        super().__init__(config)
        self.subspace = StiefelLinear(config.n_embd, RANK, bias=False)
        self.source = nn.Linear(config.n_embd, RANK)
        self.transformer.h[config.n_layer // 2].register_forward_hook(self.intervene)

    def intervene(self, block: nn.Module, inputs: tuple, hidden: Tensor) -> Tensor:
        rows = self.subspace.weight
        return hidden + (self.source(hidden) - hidden @ rows.T) @ rows


class Reanchor(transformers.TrainerCallback):
    def on_step_end(self, args: object, state: object, *_: object, **context: object) -> None:
        if state.global_step % 10 == 0:
            reanchor(context["model"])


def rows_of(encode: Callable[[str], list[int]]) -> list[Row]:
    """Padded to one length. Only the answer has labels."""
    pairs = [pair.split() for pair in CAPITALS.split(",")]
    pairs = [(encode(f"{country} ->"), encode(f" {city}")) for country, city in pairs]
    length = max(len(question + answer) for question, answer in pairs)
    return [
        {
            "input_ids": (question + answer + [0] * length)[:length],
            "labels": ([-100] * len(question) + answer + [-100] * length)[:length],
        }
        for question, answer in pairs
    ]


def trainer_for(source: str | Path, rows: list[Row], settings: TrainingArguments) -> Trainer:
    """A new model from `source`, of which only the intervention trains."""
    model = SteeredGPT2.from_pretrained(source)
    model.transformer.requires_grad_(False)
    training, held_out = rows[:NUM_TRAINING], rows[NUM_TRAINING:]
    trainer = Trainer(
        model, settings, train_dataset=training, eval_dataset=held_out, callbacks=[Reanchor]
    )
    trainer.remove_callback(transformers.PrinterCallback)
    return trainer


def main(folder: Path) -> None:
    options = argument_parser(__doc__).parse_args()
    transformers.set_seed(options.seed)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    if options.quick:
        source, steps = folder / "tiny", 4
        tiny = GPT2Config(vocab_size=128, n_positions=32, n_embd=16, n_layer=2, n_head=2)
        GPT2LMHeadModel(tiny).save_pretrained(source)
        rows = rows_of(lambda text: list(text.encode()))
    else:
        source, steps = "distilbert/distilgpt2", 40
        rows = rows_of(transformers.AutoTokenizer.from_pretrained(source).encode)
    settings = TrainingArguments(
        folder,
        max_steps=steps,
        save_steps=steps // 2,
        learning_rate=1e-2,
        seed=options.seed,
        use_cpu=options.device == "cpu",
        disable_tqdm=True,
    )

    def report(stage: str, trainer: Trainer) -> Tensor:
        loss = trainer.evaluate()["eval_loss"]
        subspace = trainer.model.subspace.weight.detach().cpu()
        residual = (subspace @ subspace.T - torch.eye(RANK)).abs().max()
        print(f"{stage:>32}: held-out loss {loss:.4f}, max |RRᵀ − I| = {residual:.0e}")
        return subspace

    trainer = trainer_for(source, rows, settings)
    report("Before training", trainer)
    trainer.train()
    trained = report(f"After {steps} steps", trainer)

    # Plain keys also load into a class that has an ordinary Linear in the constraint's place.
    trainer.model.save_pretrained(folder / "final", state_dict=plain_state_dict(trainer.model))
    reloaded = report("Saved and reloaded", trainer_for(folder / "final", rows, settings))

    trainer = trainer_for(source, rows, settings)
    trainer.train(resume_from_checkpoint=folder / f"checkpoint-{steps // 2}")
    resumed = report(f"Resumed from step {steps // 2}", trainer)
    for other in (reloaded, resumed):
        torch.testing.assert_close(other, trained, atol=1e-4, rtol=0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
