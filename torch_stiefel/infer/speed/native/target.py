"""A target whose density, gradient and whole trajectories run in compiled code."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.speed.native.library import load
from torch_stiefel.infer.speed.native.loops import TYPES
from torch_stiefel.infer.speed.native.runner import Runner
from torch_stiefel.infer.speed.native.source import Source, header
from torch_stiefel.infer.speed.program import Function, Program, UnrecordableError, record
from torch_stiefel.infer.speed.pruning import pruned
from torch_stiefel.infer.speed.replay import CompiledDensity, Density

_MOST_QUICK_BYTES = 2**24


class Native(CompiledDensity):
    """It is recorded for one chain, so any number can run, and threads do not change the result."""

    def __init__(self, plain: Density, example: Tensor, only_if_quick: bool = False) -> None:
        super().__init__(plain)
        rows, example = len(example), example[:1]
        self._dtype, self._size = example.dtype, example.shape[1]
        self._programs = programs = {
            "steer": _program(lambda x: [plain.gradient(x)], example),
            "evaluate": _program(plain, example),
        }
        found = [(x.dtype, x.numel()) for one in programs.values() for x in one.outputs]
        if found != [(self._dtype, self._size), (torch.float64, 1), (self._dtype, self._size)]:
            raise UnrecordableError("its density or gradient has another type than the position")
        calls = sum(len(one.calls) for one in programs.values())
        if isinstance(plain, Target):
            self._add_sites("mapped", plain.mapped, example)
            self._add_sites("values", plain.values, example)
        source = Source(programs)
        # Torch is called for each chain, where a replay calls it once for all, at half the cost.
        if 2 * rows * len(left := source.left_to_torch) > (0 if only_if_quick else calls):
            raise UnrecordableError(
                f"too many of its operators have no C++ form, such as {left[0]}"
            )
        if only_if_quick and source.bytes > _MOST_QUICK_BYTES:
            raise UnrecordableError("it is so large that torch's own kernels may be faster")
        # Threads would fight over Python's lock, and torch brings its own.
        threads = 1 if left else torch.get_num_threads()
        self._runner = Runner(source, load(self._text(source)), threads, 2 * example.nbytes)

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        density, gradient = self._run("evaluate", position)
        return density, gradient

    def gradient(self, position: Tensor) -> Tensor:
        return self._run("steer", position)[0]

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
        rows, rank, size, dtype = position.shape[0], stretch.shape[0], self._size, self._dtype
        inputs = [
            position := _ready(position, dtype, rows, size),
            _ready(gradient, dtype, rows, size),
            _ready(noise, dtype, rows, size),
            _ready(scale, dtype, size),
            _ready(directions, dtype, rank, size),
            _ready(stretch, dtype, rank),
            _ready(step_size, dtype, rows, 1),
            log_density := _ready(log_density, torch.float64, rows),
        ]
        likes = position, log_density, position, log_density, log_density
        path = position.new_empty(num_steps, rows, size) if keep_path else None
        outputs = *map(torch.empty_like, likes), path
        self._runner.run("integrate_rows", [*inputs, *outputs], rows, num_steps, rank, light_kick)
        return outputs

    def _run(self, name: str, position: Tensor) -> list[Tensor]:
        rows, examples = position.shape[0], self._programs[name].outputs
        outputs = [one.new_empty(rows, *one.shape[1:]) for one in examples]
        tensors = [_ready(position, self._dtype, rows, self._size), *outputs]
        self._runner.run(f"{name}_rows", tensors, rows)
        return outputs

    def _add_sites(self, name: str, method: Callable[[Tensor], Values], example: Tensor) -> None:
        """Compile a method that gives sites' values too, if it needs nothing from torch."""
        sites: Values = {}

        def listed(position: Tensor) -> list[Tensor]:
            sites.update(method(position))
            return list(sites.values())

        # Discrete sites are drawn at random, which must leave the generator as it was.
        with contextlib.suppress(UnrecordableError), torch.random.fork_rng([]):
            program = _program(listed, example)
            is_typed = all(one.dtype in TYPES for one in program.outputs)
            if is_typed and not Source({name: program}).left_to_torch:
                self._programs[name] = program
                setattr(self, name, lambda x: dict(zip(sites, self._run(name, x), strict=True)))

    def _text(self, source: Source) -> str:
        sizes = f"constexpr long SIZE = {self._size}, PROGRAM_BYTES = {source.bytes};"
        lines = [source.text, f"using Real = {TYPES[self._dtype]};", sizes, header("trajectory")]
        for name, program in list(self._programs.items())[2:]:
            tensors = enumerate([program.input, *program.outputs])
            places = ", ".join(f"job.at<char>({k}, row * {one.nbytes})" for k, one in tensors)
            parameters = "const Job& job, const Thread& thread, long row"
            lines.append(f"static void {name}_row({parameters}) {{ {name}(thread, {places}); }}")
            lines.append(f"ENTRY({name}_row)")
        return "\n".join(lines)


def _program(function: Function, example: Tensor) -> Program:
    return pruned(record(function, example), keep_checks=True)


def _ready(tensor: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """The compiled code trusts its pointers."""
    if tensor.shape == shape and tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous():
        return tensor
    return tensor.to("cpu", dtype).expand(shape).contiguous()
