"""Running the mixture's coordinate ascent: options, progress, checkpoints and warnings."""

from itertools import islice

from tqdm.auto import tqdm

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.random import resolve_seed, seeded
from torch_stiefel._utils.warnings import ApproximationWarning, ConvergenceWarning, warn
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.checkpoint import CheckpointFile
from torch_stiefel.infer.results.identity import fingerprint, same_fingerprint
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.langevin.mixture.clusters import Clustering, with_unseen_cluster
from torch_stiefel.models.langevin.mixture.mean_field import (
    Approximation,
    ascend,
    sample_mean_field,
)
from torch_stiefel.models.langevin.mixture.partitions import count_clusters


@validation_off()
def fit_mean_field(
    problem: Clustering,
    max_clusters: int,
    *,
    num_samples: int = 200,
    max_steps: int = 200,
    tolerance: float = 0.02,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 10,
    seed: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Draws of every site from the best factors found."""
    checked(num_samples=num_samples, max_steps=max_steps, checkpoint_every=checkpoint_every)
    settings = checked(tolerance=tolerance, seed=seed) | {"max_clusters": max_clusters}
    frames, file, state = problem.data.frames, None, None
    check_draws_fit(
        {"assignments": 4 * len(frames) * num_samples}, frames.device, "Lower num_samples."
    )
    data, done, converged = list(map(fingerprint, problem.identity())), 0, False
    if checkpoint is not None:
        file = CheckpointFile(checkpoint, "mixture checkpoint", settings, list(settings))
        if saved := file.fields:
            file.require(all(map(same_fingerprint, saved["data"], data)))
            state = Approximation(**file.group("factors", frames.device), elbo=saved["elbo"])
            done, converged = saved["done"], saved["converged"]
    seed = settings["seed"] = resolve_seed(settings["seed"])

    left = 0 if converged else max(0, max_steps - done)
    rounds = islice(ascend(problem, max_clusters, tolerance, state), left)
    cause = f"The bound still moved after max_steps={max_steps}. Raise it."
    try:
        with seeded(seed):
            for state, converged in tqdm(rounds, total=left, disable=not progress):
                done += 1
                if file and (converged or done == max_steps or done % checkpoint_every == 0):
                    factors = state._asdict()
                    fields = {"elbo": factors.pop("elbo"), "done": done, "converged": converged}
                    file.write(fields | {"data": data}, {"factors": factors})
    except KeyboardInterrupt:
        if state is None:
            raise
        cause = f"Interrupted: returning the fit after {done} rounds."
    assert state
    if not converged:
        warn(cause, ConvergenceWarning)
    if len(state.responsibilities) == max_clusters:
        warn(
            f"All max_clusters={max_clusters} components are in use, so the truncation shapes the "
            "result. Raise it.",
            ApproximationWarning,
        )
    with seeded(seed):
        samples = with_unseen_cluster(sample_mean_field(problem, state, num_samples))
    samples = {"num_clusters": count_clusters(samples["assignments"])} | samples
    info = {"seed": seed, "elbo": state.elbo, "converged": converged}
    return Posterior(problem.data.in_dtype(samples), method="vi", info=info)
