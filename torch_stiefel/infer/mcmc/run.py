"""The one loop of every Markov chain: warm-up, draws, progress bar, checkpoints and Ctrl-C."""

import random
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_stiefel._utils.random import resolve_seed, seeded
from torch_stiefel.infer.mcmc.adaptation import warm_up
from torch_stiefel.infer.mcmc.audit import MismatchError
from torch_stiefel.infer.mcmc.kernels import Gibbs, Kernel, Values, reseed
from torch_stiefel.infer.mcmc.report import warn_about_run
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.checkpoint import CheckpointFile
from torch_stiefel.infer.results.diagnostics import warn_about_mixing
from torch_stiefel.infer.results.draws import Draws
from torch_stiefel.infer.results.identity import fingerprint, same_fingerprint
from torch_stiefel.infer.results.posterior import Posterior

Step = Callable[[Values], Values]

LAYOUT = 2  # Of a checkpoint's contents.
_REPORT_EVERY = 100  # The bar's count of divergences is the only host synchronisation in sampling.
_ALWAYS_BINDING = ("num_warmup", "num_samples", "num_chains", "seed", "thin")


def run_chains(
    method: str,
    options: ChainOptions,
    *,
    start: Callable[[int], Values],
    moves: Sequence[Kernel | Step],
    record: Step,
    data: Iterable[Tensor],
    finish: Step | None = None,
    judged: Collection[str] | None = None,
    dims: Any = None,
) -> Posterior:
    """Run a model's own sampler.

    Args:
        method: Its name.
        options: The user's options.
        start: The first state of so many chains.
        moves: The kernels that each iteration applies to the state, in order.
        record: From a state, whose rows may be many draws of many chains, to the sites' values.
        data: The data and priors, by which a checkpoint of another problem is known.
        finish: Maps all the draws (chains, draws, ...), for example to align them. Large sites that
            `keep` leaves out are absent.
        judged: The sites whose R-hat and effective sample size mean something; by default all kept.
        dims: The names of the sites' dimensions.
    """
    run = Run(options, method=method)
    with seeded(run.seed), torch.no_grad():
        example = record(start(1))
        device = next(iter(example.values())).device
        kinds = {name: (value.shape[1:], value.dtype) for name, value in example.items()}
        draws = Draws(kinds, options.num_chains, run.num_kept, options.keep, device)
        run.prepare(moves, record, draws, device)
        if run.file:
            run.fields["data"] = found = [fingerprint(tensor) for tensor in data]
        if run.file and run.file.fields:
            saved = run.file.fields["data"]
            run.file.require(len(saved) == len(found) and all(map(same_fingerprint, saved, found)))
            run.resume()
        else:
            run.begin(start(options.num_chains))
        run.advance()
        samples = finish(draws.filled()[0]) if finish else draws.filled()[0]
    posterior = run.posterior(samples, method, dims)
    warn_about_run(posterior, run.done, ChainOptions.names())
    judged = posterior.samples if judged is None else judged
    warn_about_mixing(
        {name: samples[name] for name in judged if name in samples}, ChainOptions.names()
    )
    return posterior


class Run:
    """Takes chains from their start, or from a checkpoint, to the last draw.

    An iteration's randomness depends only on the seed and its number, so a run resumes anywhere.
    """

    def __init__(self, options: ChainOptions, **more_settings: Any) -> None:
        self.options, self.settings = options, options.settings() | more_settings
        self.processes = processes = Processes(options.distributed)
        if options.num_chains % processes.count:
            raise ValueError(f"num_chains must be a multiple of the {processes.count} ranks.")
        self.file: CheckpointFile | None = None
        if options.checkpoint is not None:
            self.file = CheckpointFile(
                options.checkpoint, "sampler checkpoint", self.settings, _ALWAYS_BINDING, processes
            )
            if self.file.fields and "layout" not in self.file.fields:
                # A ready model's defaults for the other settings may have changed since.
                self.file.require("method" not in more_settings, "another method")
                self.file.fields["settings"] = self.settings
            self.file.bind(name for name in self.settings if name not in _ALWAYS_BINDING)
        self.seed = self.settings["seed"] = processes.agree_on(resolve_seed(self.settings["seed"]))
        self.num_kept = options.num_samples // options.thin
        self.fields: dict[str, Any] = {"layout": LAYOUT}  # The caller may add to these two,
        self.groups: dict[str, Values] = {}  # which go into every checkpoint.
        self.warmed = self.done = 0  # Iterations of warm-up, and after it.
        self._first_seed = random.Random(self.seed).getrandbits(62)

    def prepare(
        self, kernels: Sequence[Kernel | Step], record: Step, draws: Draws, device: torch.device
    ) -> None:
        """Say what runs, and where its draws go."""
        self.kernels = [one if isinstance(one, Kernel) else Gibbs(one) for one in kernels]
        for kernel in self.kernels:
            kernel.processes = self.processes
        self.record, self.draws, self.device = record, draws, device
        self.unkept_divergences = torch.zeros((), dtype=torch.int64, device=device)

    def begin(self, state: Values) -> None:
        """Put the chains at the start of warm-up."""
        self._reseed(-1)
        self.state, self.warmed = state, 0
        for kernel in self.kernels:
            self.state = self.state | kernel.begin(self.state)

    def resume(self) -> None:
        """Put the chains where the checkpoint has them."""
        file, device = self.file, self.device
        assert file
        self.state, self.warmed = file.group("state", device), file.fields["warmed"]
        for index, kernel in enumerate(self.kernels):
            kernel.restore(file.group(f"move{index}", device))
        self.restore_draws(file.fields["done"], file.fields["unkept_divergences"])

    def restore_draws(self, done: int, unkept_divergences: int) -> None:
        """Take back the draws of the checkpoint's `done` iterations after warm-up."""
        file, device = self.file, self.device
        assert file
        samples = file.group("samples", device)
        file.require(samples.keys() == self.draws.samples.keys(), "other sites or another keep")
        self.draws.extend(samples, file.group("stats", device))
        self.done, file.tensors = done, {}
        self.unkept_divergences += unkept_divergences

    def advance(self) -> None:
        """Fill `draws`, or as much of them as is there when Ctrl-C comes."""
        try:
            self._advance()
        except MismatchError:  # Nothing of this run may be resumed.
            self.warmed = self.done = 0
            if self.file:
                self.file.fields = {}
                Path(self.file.path).unlink(missing_ok=True)
                self.processes.gather(None)  # Lest a rank that starts again should find it.
            raise

    def _advance(self) -> None:
        options = self.options
        with tqdm(
            desc="Warm-up",
            total=options.num_warmup + options.num_samples,
            initial=self.warmed + self.done,
            disable=not options.progress or self.processes.rank > 0,
        ) as bar:
            for is_planned in warm_up(
                self.kernels, self._step, options.num_warmup, self.warmed, self._after_window
            ):
                bar.total += not is_planned
                bar.update()
            bar.set_description("Sampling")
            try:
                self._draw(bar)
            except KeyboardInterrupt:
                self._flush()
                if self.draws.count == 0:
                    raise

    def posterior(self, samples: Values, method: str, dims: Any, **info: Any) -> Posterior:
        """The wanted sites of `samples`, with the run's statistics and settings."""
        info = self.settings | {"unkept_divergences": int(self.unkept_divergences)} | info
        kept = {name: samples[name] for name in self.draws.wanted}
        return Posterior(kept, method=method, stats=self.draws.filled()[1], dims=dims, info=info)

    def _step(self, iteration: int) -> Values:
        self._reseed(iteration)
        state = self.state
        for kernel in self.kernels:
            state = state | kernel(state, iteration)
        self.state = state
        return state

    def _after_window(self, warmed: int) -> None:
        self.warmed = warmed
        self._save()

    def _draw(self, bar: tqdm) -> None:
        options, is_full = self.options, False
        while self.done < options.num_samples:
            state, done = self._step(options.num_warmup + self.done), self.done + 1
            if done % options.thin == 0:
                is_full = self.draws.add(state)
            elif "diverging" in state:
                self.unkept_divergences += state["diverging"].sum()
            self.done = done
            is_saved = done == options.num_samples or done % options.checkpoint_every == 0
            # Also without a file, so that the draws do not depend on having one.
            if is_full or is_saved:
                self._flush()
                is_full = False
            if is_saved:
                self._save()
            if not bar.disable and "diverging" in state and (is_saved or done % _REPORT_EVERY == 0):
                kept = self.draws.filled()[1].get("diverging", state["diverging"]).sum()
                bar.set_postfix(divergences=int(kept + self.unkept_divergences), refresh=False)
            bar.update()

    def _flush(self) -> None:
        self._reseed(self.options.num_warmup + self.done, stream=1)  # `record` may draw at random.
        self.draws.flush(self.record)

    def _reseed(self, iteration: int, stream: int = 0) -> None:
        reseed(self._first_seed + 2 * iteration + stream, self.device)

    def _save(self) -> None:
        if self.file:
            samples, stats = self.draws.filled()
            groups = {f"move{index}": kernel.tuning() for index, kernel in enumerate(self.kernels)}
            groups |= {"state": self.state, "samples": samples, "stats": stats} | self.groups
            counts = {"warmed": self.warmed, "done": self.done}
            counts["unkept_divergences"] = int(self.unkept_divergences)
            self.file.write(self.fields | counts, groups)
