"""The sampler's main loop: warm-up, draws, the progress bar, checkpoints and Ctrl-C."""

from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_stiefel.infer.mcmc import warmup
from torch_stiefel.infer.mcmc.chains import Kernel
from torch_stiefel.infer.mcmc.checkpoint import Checkpoint, Progress
from torch_stiefel.infer.mcmc.hmc import State
from torch_stiefel.infer.results.draws import Draws

_REPORT_EVERY = 100  # The bar's count of divergences is the only host synchronisation in sampling.


class Run:
    """Takes chains from their start, or from a checkpoint, to the last draw."""

    def __init__(
        self, kernel: Kernel, draws: Draws, settings: dict[str, Any], file: Checkpoint | None
    ) -> None:
        self.kernel, self.draws, self.settings, self.file = kernel, draws, settings, file

    def advance(self, position: Tensor, show_bar: bool) -> Progress:
        """Fill `draws`, and return where the run ended, which is early if it was interrupted."""
        target = self.kernel.target
        progress = self.file.resume(target, self.draws) if self.file else None
        if progress is None:
            state = State.at(target, position)
            divergences = torch.zeros_like(state.log_density, dtype=torch.int64)
            progress = Progress(0, state, warmup.first_tuning(self.kernel, state), divergences)
        total = self.settings["num_warmup"] + self.settings["num_samples"]
        with tqdm(
            desc="Warm-up", total=total, initial=progress.iteration, disable=not show_bar
        ) as bar:
            progress = self._warm_up(progress, bar)
            bar.set_description("Sampling")
            return self._draw(progress, total, bar)

    def _warm_up(self, progress: Progress, bar: tqdm) -> Progress:
        for window in warmup.schedule(self.settings["num_warmup"]):
            if window.start < progress.iteration:
                continue
            state, tuning = warmup.run_window(
                self.kernel,
                progress.state,
                progress.tuning,
                window,
                self.settings["target_acceptance"],
                bar.update,
            )
            progress = Progress(window.stop, state, tuning, progress.divergences)
            self._save(progress)
        return progress

    def _draw(self, progress: Progress, total: int, bar: tqdm) -> Progress:
        kernel, draws, tuning = self.kernel, self.draws, progress.tuning
        mean_steps = warmup.mean_steps(tuning)
        try:
            for iteration in range(progress.iteration, total):
                state, proposal, num_steps = kernel.step(
                    progress.state, tuning, mean_steps, iteration
                )
                divergences = progress.divergences + proposal.diverging
                progress = Progress(iteration + 1, state, tuning, divergences)
                done = progress.iteration - self.settings["num_warmup"]
                if done % self.settings["thin"] == 0:
                    draws.add(kernel.target, state, proposal, num_steps)
                is_last = progress.iteration == total
                if is_last or done % self.settings["checkpoint_every"] == 0:
                    # Also without a file, so that the draws do not depend on having one.
                    draws.flush(kernel.target)
                    self._save(progress)
                if not bar.disable and (is_last or done % _REPORT_EVERY == 0):
                    bar.set_postfix(divergences=int(divergences.sum()), refresh=False)
                bar.update()
        except KeyboardInterrupt:
            draws.flush(kernel.target)
            if draws.count == 0:
                raise
        return progress

    def _save(self, progress: Progress) -> None:
        if self.file and self.kernel.processes.rank == 0:
            self.file.save(progress, self.draws)
