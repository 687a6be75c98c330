"""A target whose density, gradient and whole trajectories run in compiled code."""

import contextlib
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.speed.native.executable import Executable
from torch_stiefel.infer.speed.native.library import find_compiler
from torch_stiefel.infer.speed.native.mills_ratio import with_mills_ratio
from torch_stiefel.infer.speed.native.products import PRODUCTS
from torch_stiefel.infer.speed.native.runner import Runner, ready
from torch_stiefel.infer.speed.native.signs import depends_on_signs, has_signs
from torch_stiefel.infer.speed.native.statements import TYPES
from torch_stiefel.infer.speed.native.translation import Translation, translate
from torch_stiefel.infer.speed.program import Program, TooLargeError, UnrecordableError, record
from torch_stiefel.infer.speed.pruning import pruned
from torch_stiefel.infer.speed.replay import CompiledDensity, Density, recorded

_MOST_QUICK_BYTES = 2**25
_MOST_TRANSLATED_TWICE = 5000
_HARMLESS_ERROR, _HARMLESS_SHARE = 0.03, 1e-3


class Native(CompiledDensity):
    """It is recorded for one chain, so any number can run, and threads do not change the result.

    Args:
        plain: The density.
        example: Positions (rows, size) at which to record it.
        only_if_quick: Refuse a model that might run faster in torch.
        timeout: Seconds that the compiler may take.
        safe: Compile for the plainest processor, with no fused operations.
        narrow: Let the surrogate gradient do its long loops in float32. The caller must then
            `check_surrogate` wherever its chains have moved.
    """

    def __init__(
        self,
        plain: Density,
        example: Tensor,
        only_if_quick: bool = False,
        *,
        timeout: float = 600,
        safe: bool = False,
        narrow: bool = False,
    ) -> None:
        super().__init__(plain)
        compiler = find_compiler(safe)
        rows, example = len(example), example[:1]
        self._dtype, self._size = example.dtype, example.shape[1]
        surrogate, exact = recorded(plain, example)
        if isinstance(exact, UnrecordableError):
            raise exact
        found = [(x.dtype, x.numel()) for x in (*surrogate.outputs, *exact.outputs)]
        if found != [(self._dtype, self._size), (torch.float64, 1), (self._dtype, self._size)]:
            raise UnrecordableError("its density or gradient has another type than the position")
        # The density's own terms cost a long program less than translating it twice would.
        is_long = len(exact.calls) > _MOST_TRANSLATED_TWICE
        programs = [exact] if is_long else [exact, with_mills_ratio(surrogate)]
        programs = [pruned(one, keep_checks=True) for one in programs]
        needs_signs = depends_on_signs(programs[0])
        translations = [_translated(one, needs_signs) for one in programs]
        left = [name for one in translations for name in one.left_to_torch]
        # Torch is called for each chain, where a replay calls it once for all, at half the cost.
        # To be sure of a gain takes a margin, and no large product, which chains may share.
        price = 2 if not only_if_quick else 6 if PRODUCTS.keys().isdisjoint(left) else math.inf
        if left and price * rows * len(left) > sum(len(one.calls) for one in programs):
            raise UnrecordableError(
                f"too many of its operators have no C++ form, such as {left[0]}"
            )
        executable = Executable(compiler.vector_bytes)
        executable.add("density", translations[0])
        if is_long:
            executable.add_last_output("surrogate", of="density")
        else:
            executable.add("surrogate", translations[1], may_narrow=narrow and not safe)
        self.step_seconds = _step_seconds(translations[-1], self._size)
        self.uses_surrogate, self.is_narrow = True, executable.is_narrow
        if isinstance(plain, Target):
            self._add_sites(executable, "mapped", plain.mapped, example)
            self._add_sites(executable, "values", plain.values, example)
        if only_if_quick and executable.bytes > _MOST_QUICK_BYTES:
            raise TooLargeError("it is so large that torch's own kernels may be faster")
        # Threads would fight over Python's lock, and torch brings its own.
        threads = 1 if left else torch.get_num_threads()
        self._runner = Runner(executable, example, threads, compiler, timeout)
        self.check_surrogate(example, lambda gradient: gradient.norm(dim=-1))

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        density, gradient = self._runner("density", position)
        return density, gradient

    def gradient(self, position: Tensor) -> Tensor:
        if self.uses_surrogate:
            (gradient,) = self._runner("surrogate", position)
            if not self.is_narrow or gradient.isfinite().all():
                return gradient
        return self(position)[1]

    def check_surrogate(self, position: Tensor, norm: Callable[[Tensor], Tensor]) -> None:
        """Use the exact gradient in its place while float32 loses too much, as in odd units.

        `norm` measures a gradient in nats for each posterior standard deviation.
        """

        def agrees(expected: Tensor) -> bool:
            allowed = _HARMLESS_ERROR + _HARMLESS_SHARE * norm(expected)
            return not (norm(found - expected) > allowed).any()

        if self.is_narrow:
            self.uses_surrogate = True
            found = self.gradient(position)
            self.uses_surrogate = agrees(self(position)[1]) or agrees(self.plain.gradient(position))

    def trajectory(
        self,
        position: Tensor,
        log_density: Tensor,
        gradient: Tensor,
        noise: Tensor,
        step_size: Tensor,
        scale: Tensor,
        directions: Tensor,
        stretch: Tensor,
        num_steps: int,
        light_kick: float,
        keep_path: bool,
    ) -> tuple[Tensor | None, ...]:
        """`hmc.propose` in one call: the end's state, the energy, its error, and the path."""
        rows, size, dtype = position.shape[0], self._size, self._dtype
        *own, rank = stretch.shape  # Each chain may have its own metric.
        inputs = [
            position := ready(position, dtype, rows, size),
            ready(gradient, dtype, rows, size),
            ready(noise, dtype, rows, size),
            ready(scale, dtype, *own, size),
            ready(directions, dtype, *own, rank, size),
            ready(stretch, dtype, *own, rank),
            ready(step_size, dtype, rows, 1),
            log_density := ready(log_density, torch.float64, rows),
        ]
        likes = position, log_density, position, log_density, log_density
        path = position.new_empty(num_steps, rows, size) if keep_path else None
        outputs = *map(torch.empty_like, likes), path
        self._runner.integrate(
            [*inputs, *outputs],
            "surrogate" if self.uses_surrogate else "density",
            rows=rows,
            num_steps=num_steps,
            rank=rank,
            metrics=own[0] if own else 1,
            light_kick=light_kick,
        )
        return outputs

    def _add_sites(
        self, executable: Executable, name: str, method: Callable[[Tensor], Values], example: Tensor
    ) -> None:
        """Compile a method that gives sites' values too, if it needs nothing from torch."""
        sites: Values = {}

        def listed(position: Tensor) -> list[Tensor]:
            sites.update(method(position))
            return list(sites.values())

        # Discrete sites are drawn at random, which must leave the generator as it was.
        with contextlib.suppress(UnrecordableError), torch.random.fork_rng([]):
            program = pruned(record(listed, example), keep_checks=True)
            if all(one.dtype in TYPES for one in program.outputs):
                translation = _translated(program, depends_on_signs(program))
                if not translation.left_to_torch:
                    executable.add(name, translation)
                    setattr(
                        self, name, lambda x: dict(zip(sites, self._runner(name, x), strict=True))
                    )


def _step_seconds(gradient: Translation, size: int) -> float:
    """A guess at one leapfrog step of one chain, from counts, so that a seed decides the draws."""
    entries = sum(math.prod(one.sizes) for one in gradient.statements)
    return 1e-6 + 1e-8 * len(gradient.statements) + 4e-11 * entries + 4e-9 * size


def _translated(program: Program, needs_signs: bool) -> Translation:
    return translate(program, lambda call: needs_signs and has_signs(call))
