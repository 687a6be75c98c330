"""Taking up a checkpoint that `sample` wrote in release 0.1.0."""

import torch
from torch import Tensor

from torch_stiefel._utils.warnings import ConvergenceWarning, warn
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.mcmc.audit import is_saved_by
from torch_stiefel.infer.mcmc.kernels import Values
from torch_stiefel.infer.mcmc.run import Run
from torch_stiefel.infer.results.checkpoint import CheckpointFile, same_but_for_rounding


def last_draws(file: CheckpointFile, space: Space) -> Values:
    """Each chain's last saved value of every latent site, or nothing if any was not kept."""
    samples = file.group("samples", space.device)
    if any(site.name not in samples or not samples[site.name].shape[1] for site in space.sites):
        return {}
    file.require(all(samples[site.name].shape[2:] == site.shape for site in space.sites))
    return {site.name: samples[site.name][:, -1].to(site.dtype) for site in space.sites}


def migrate(run: Run, target: Target, position: Tensor, is_anchored: bool) -> None:
    """Go on from layout 1, which has no anchors. `position` is at `last_draws` if there are any.

    The draws are kept. The tuning is kept too if it is complete and its coordinates are known.
    """
    file, device = run.file, run.device
    assert file
    state, counts = file.group("state", device), file.group("run", device)
    done = max(0, file.fields["iteration"] - run.options.num_warmup)
    is_known = is_saved_by(target, state)
    if not is_known:
        file.require(is_anchored and state["position"].shape == position.shape)
        _check_without_anchors(run, target, state, position, done)
    run.begin({"position": state["position"] if is_known else position})
    if is_known and done:
        length = torch.tensor(file.fields["length"], dtype=torch.float64, device="cpu")
        tunings = (
            file.group("metric", device) | counts | {"length": length},
            file.group("axes", device),
        )
        for kernel, tuning in zip(run.kernels, tunings, strict=False):
            kernel.restore(tuning)
    if (is_known and done) or done == run.options.num_samples:
        run.warmed = run.options.num_warmup
    kept = file.group("stats", device)["diverging"].sum()
    run.restore_draws(done, int(counts["divergences"].sum() - kept))


def _check_without_anchors(
    run: Run, target: Target, state: Values, position: Tensor, done: int
) -> None:
    """A chart's Jacobian does not depend on its anchor, so the joint densities can be compared."""
    assert run.file
    if done % run.options.thin == 0 and last_draws(run.file, target.space):
        saved = state["log_density"] - _log_jacobian(target.space, state["position"])
        found = target(position)[0] - _log_jacobian(target.space, position)
        run.file.require(same_but_for_rounding(saved, found, target.space.dtype))
    else:
        warn(
            f"The checkpoint {run.file.path} is from release 0.1.0, and holds too little to show "
            f"that it belongs to this model and data. Its {done // run.options.thin} draws a chain "
            "are kept, and any further ones follow a new warm-up.",
            ConvergenceWarning,
        )


def _log_jacobian(space: Space, position: Tensor) -> Tensor:
    total = position.new_zeros(len(position), dtype=torch.float64)
    for site, x in zip(space.sites, space.split(position), strict=True):
        if site.frames and site.transform:
            terms = site.transform.log_abs_det_jacobian(x, site.transform(x))
            total += terms.reshape(len(x), -1).sum(-1, dtype=torch.float64)
    return total
