"""Warm-up: window by window, the kernels run and then learn from the states that they visited."""

from collections.abc import Callable, Iterator, Sequence

from torch_stiefel.infer.mcmc.kernels import Gibbs, Kernel, Values
from torch_stiefel.infer.mcmc.windows import Window, extra_windows, schedule


def warm_up(
    kernels: Sequence[Kernel],
    step: Callable[[int], Values],
    num_warmup: int,
    warmed: int = 0,
    after_window: Callable[[int], None] = lambda warmed: None,
) -> Iterator[bool]:
    """Run a warm-up lazily, and say after each iteration whether it was one of the planned ones.

    Args:
        kernels: The kernels to tune.
        step: Applies them once, given the iteration's number, and returns the new state.
        num_warmup: The planned iterations.
        warmed: How many of them are done.
        after_window: Told that count whenever the kernels' tuning is fit to be saved.
    """

    learns = not all(isinstance(kernel, Gibbs) for kernel in kernels)

    def run(window: Window, is_planned: bool) -> Iterator[bool]:
        history, remembered = [], range(0)
        for kernel in kernels:
            kernel.enter(window)
        for iteration in range(window.start, window.stop):
            state = step(iteration)
            remembered = remembered or window.remembered(state)
            if learns and iteration in remembered:
                history.append(state)
            yield is_planned
        for kernel in kernels:
            kernel.learn(window, history)

    windows = schedule(num_warmup)
    initial_end = max((one.stop for one in windows if one.purpose == "initial"), default=0)
    for window in windows:
        if window.stop <= warmed:
            continue
        yield from run(window._replace(start=warmed), is_planned=True)
        was_early = False
        if window.stop == initial_end or window.purpose == "learn":
            for extra in extra_windows(num_warmup, window):
                if all(kernel.is_settled for kernel in kernels):
                    break
                was_early = True
                yield from run(extra, is_planned=False)
        if was_early and window.purpose == "learn":
            yield from run(window, is_planned=False)
        after_window(warmed := window.stop)
