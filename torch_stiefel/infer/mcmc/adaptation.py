"""Warm-up: window by window, the moves run and then learn from the states that they visited."""

from collections.abc import Callable, Iterator, Sequence

from torch_stiefel.infer.mcmc.moves import Gibbs, Move, Values
from torch_stiefel.infer.mcmc.windows import Window, extra_windows, schedule


def warm_up(
    moves: Sequence[Move],
    step: Callable[[int], Values],
    num_warmup: int,
    warmed: int = 0,
    after_window: Callable[[int], None] = lambda warmed: None,
) -> Iterator[bool]:
    """Run a warm-up lazily, and say after each iteration whether it was one of the planned ones.

    Args:
        moves: The moves to tune.
        step: Applies them once, given the iteration's number, and returns the new state.
        num_warmup: The planned iterations.
        warmed: How many of them are done.
        after_window: Told that count whenever the moves' tuning is fit to be saved.
    """

    learns = not all(isinstance(move, Gibbs) for move in moves)

    def run(window: Window, is_planned: bool) -> Iterator[bool]:
        history, remembered = [], range(0)
        for move in moves:
            move.enter(window)
        for iteration in range(window.start, window.stop):
            state = step(iteration)
            remembered = remembered or window.remembered(state)
            if learns and iteration in remembered:
                history.append(state)
            yield is_planned
        for move in moves:
            move.learn(window, history)

    windows = schedule(num_warmup)
    last_arrival = max((one.stop for one in windows if one.purpose == "arrive"), default=0)
    for window in windows:
        if window.stop <= warmed:
            continue
        yield from run(window._replace(start=warmed), is_planned=True)
        was_early = False
        if window.stop == last_arrival or window.purpose == "learn":
            for extra in extra_windows(num_warmup, window):
                if all(move.has_arrived for move in moves):
                    break
                was_early = True
                yield from run(extra, is_planned=False)
        if was_early and window.purpose == "learn":
            yield from run(window, is_planned=False)
        after_window(warmed := window.stop)
