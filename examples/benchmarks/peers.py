"""Running NumPyro and Stan as peers, each in processes of its own.

Models must be module-level functions, so that they reach those processes; a NumPyro model imports
JAX inside its body. Imports and process start-up are not timed, for any side.
"""

import logging
import multiprocessing
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from examples.benchmarks.harness import time_once
from torch_stiefel.infer import effective_sample_size

CORES = 2

Result = TypeVar("Result")


class PeerRun(NamedTuple):
    """Draws of shape (chains, draws, ...), and where the time went."""

    samples: dict[str, torch.Tensor]
    compile_seconds: float
    warmup_seconds: float
    sampling_seconds: float
    num_steps: torch.Tensor | None = None  # Leapfrog steps, (chains, draws).

    def rate(self, ess: float, total_draws: int) -> float:
        """ESS per second. A shorter run is extended to `total_draws` at its sampling speed."""
        chains, draws = next(iter(self.samples.values())).shape[:2]
        factor = total_draws / (chains * draws)
        fixed = self.warmup_seconds + self.compile_seconds
        return ess * factor / (fixed + self.sampling_seconds * factor)


def smallest_ess(*sites: torch.Tensor) -> float:
    """The least bulk ESS over all entries, summed chain by chain so that modes need not agree."""
    return min(sum(map(effective_sample_size, site.split(1))).min().item() for site in sites)


def in_new_process(cores: int, function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)`, held with its children to so many cores where the system can do that."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_on_cores, cores, function, *args).result()


def _on_cores(cores: int, function: Callable[..., Result], *args: Any) -> Result:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    torch.set_num_threads(cores)
    return function(*args)


def stan_runs(
    name: str,
    data: Mapping[str, Any],
    sites: Sequence[str],
    builds: Path,
    *,
    num_warmup: int,
    num_samples: int,
    num_chains: int,
    seeds: Sequence[int],
) -> list[PeerRun]:
    """Stan's default NUTS on `stan/NAME.stan`, built in `builds` with --O1.

    Without a CmdStan there are no runs. The chains run one after another.
    The times are Stan's own, and leave out its start.
    """
    try:
        import cmdstanpy

        cmdstanpy.cmdstan_path()
    except (ImportError, ValueError):
        return []
    logging.getLogger("cmdstanpy").disabled = True
    size = {"chains": num_chains, "iter_warmup": num_warmup, "iter_sampling": num_samples}
    shutil.copytree(Path(__file__).with_name("stan"), builds, dirs_exist_ok=True)
    model = cmdstanpy.CmdStanModel(stan_file=builds / f"{name}.stan", stanc_options={"O1": True})
    sample = partial(model.sample, dict(data), parallel_chains=1, show_progress=False, **size)
    runs = []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            fit = sample(seed=seed, output_dir=folder)
            draws = {site: torch.tensor(fit.stan_variable(site)) for site in sites}
            text = "".join(file.read_text() for file in Path(folder).glob("*.csv"))
        samples = {site: x.unflatten(0, (num_chains, -1)) for site, x in draws.items()}
        times = (
            re.findall(rf" ([\d.]+) seconds \({part}\)", text) for part in ("Warm-up", "Sampling")
        )
        runs.append(PeerRun(samples, 0.0, *(sum(map(float, some)) for some in times)))
    return runs


def run_numpyro(*args: Any, seed: int = 0, **options: Any) -> PeerRun:
    """`numpyro_runs` for one seed."""
    return numpyro_runs(*args, seeds=[seed], **options)[0]


def numpyro_runs(
    model: Callable[..., object],
    args: Sequence[Any],
    sites: Sequence[str],
    *,
    num_warmup: int,
    num_samples: int,
    num_chains: int = CORES,
    seeds: Sequence[int],
    init: Mapping[str, np.ndarray] | None = None,
    cores: int = CORES,
) -> list[PeerRun]:
    """NumPyro's default NUTS in float64, with the chains shared among parallel devices.

    Each whole chain is one compiled loop. It is compiled once, and that time is given to every run.
    """
    job = model, args, sites, num_warmup, num_samples, num_chains, seeds, init, cores
    runs = in_new_process(cores, _numpyro, *job)
    return [
        PeerRun({k: torch.tensor(x) for k, x in samples.items()}, *seconds, torch.tensor(steps))
        for samples, *seconds, steps in runs
    ]


def _numpyro(
    model: Callable[..., object],
    args: Sequence[Any],
    sites: Sequence[str],
    num_warmup: int,
    num_samples: int,
    num_chains: int,
    seeds: Sequence[int],
    init: Mapping[str, np.ndarray] | None,
    cores: int,
) -> list[tuple[Any, ...]]:
    os.environ["JAX_PLATFORMS"] = "cpu"
    import jax
    import numpyro

    numpyro.set_host_device_count(cores)
    numpyro.enable_x64()

    def chain(key: Any) -> Any:
        strategy = numpyro.infer.init_to_value(values=dict(init or {}))
        kernel = numpyro.infer.NUTS(model, init_strategy=strategy)
        state = kernel.init(key, num_warmup, model_args=tuple(args), model_kwargs={})
        constrain = kernel.postprocess_fn(tuple(args), {})

        def step(state: Any, _: None) -> Any:
            state = kernel.sample(state, tuple(args), {})
            values = constrain(state.z)
            return state, ({name: values[name] for name in sites}, state.num_steps)

        return jax.lax.scan(step, state, length=num_warmup + num_samples)[1]

    keys = [
        jax.random.split(jax.random.PRNGKey(s), num_chains).reshape(cores, -1, 2) for s in seeds
    ]
    compiled, compiling = time_once(
        lambda: jax.pmap(lambda keys: jax.lax.map(chain, keys)).lower(keys[0]).compile()
    )

    def run(keys: Any) -> tuple[Any, ...]:
        results, seconds = time_once(lambda: jax.block_until_ready(compiled(keys)))
        samples, steps = jax.tree.map(lambda x: np.array(x).reshape(-1, *x.shape[2:]), results)
        # Every leapfrog step costs the same, so the steps tell how the time divides.
        warmup = seconds * steps[:, :num_warmup].sum() / steps.sum()
        samples = {name: value[:, num_warmup:] for name, value in samples.items()}
        return samples, compiling, warmup, seconds - warmup, steps[:, num_warmup:]

    return [run(one) for one in keys]
