"""Generated tensor programs that write in place, through views, to memory of every origin."""

import numpy as np
import torch
from hypothesis import strategies as st

ROWS = [[1.0, -2.0, 0.5], [0.25, 3.0, -1.0], [2.0, 1.5, -0.75]]


def _through_numpy(a, _):
    array = np.array(ROWS)
    product = a * torch.from_numpy(array).to(a)
    array += 1
    return product + torch.from_numpy(array).to(a)


# Each takes two 3 × 3 tensors and gives a third, which may be one of them or a view of one.
STATEMENTS = {
    "literal": lambda a, b: torch.tensor(ROWS, dtype=a.dtype),
    "from numpy": lambda a, b: torch.from_numpy(np.array(ROWS)).to(a.dtype),
    "changed through numpy": _through_numpy,
    "zeros": lambda a, b: torch.zeros_like(a),
    "ones": lambda a, b: a.new_ones(3, 3),
    "filled": lambda a, b: torch.empty_like(a).copy_(b),
    "clone": lambda a, b: a.clone(),
    "transpose": lambda a, b: a.mT,
    "times one": lambda a, b: a * 1,
    "sine": lambda a, b: a.sin(),
    "product": lambda a, b: a * b,
    "sum": lambda a, b: a + b,
    "matmul": lambda a, b: (a @ b).tanh(),
    "row sums": lambda a, b: b - a.sum(1, keepdim=True),
    "stack": lambda a, b: torch.stack([a[0], b[:, 1], a.diagonal()]),
    "pick": lambda a, b: a[[2, 0, 0]],
    "where": lambda a, b: torch.where(a > 0.3, a, b),
    "negate an entry": lambda a, b: (a[1, 1].mul_(-1), a)[1],
    "add in place": lambda a, b: a.add_(b.clone()),
    "double in place": lambda a, b: a.add_(a),
    "jitter": lambda a, b: (a.diagonal().add_(0.1), a)[1],
    "set a row": lambda a, b: (a[0].copy_(b[2].cos()), a)[1],
    "zero a column": lambda a, b: (a[:, 2].zero_(), a)[1],
    "out": lambda a, b: torch.mul(b.cos(), 0.7, out=a),
    "accumulate": lambda a, b: a.index_add_(0, torch.tensor([1, 1, 0]), b.clone()),
    "transpose in place": lambda a, b: a.t_(),
    "update": lambda a, b: a.addmm_(b.sin(), b.cos(), beta=0.5),
}

_statement = st.tuples(st.sampled_from(list(STATEMENTS)), st.integers(0, 3), st.integers(0, 3))
scripts = st.lists(_statement, min_size=6, max_size=20)


def function_of(script):
    """The script as a function of x (3, 3). Its numbers count back from the latest tensor."""
    workspace = torch.zeros(3, 3, dtype=torch.float64)

    def function(x):
        held = [workspace.fill_(2).to(x.dtype), torch.tensor(ROWS, dtype=x.dtype), x * 0.5, x.cos()]
        for name, first, second in script:
            held.append(STATEMENTS[name](held[-1 - first], held[-1 - second]))
        return [torch.stack(held[::2]), held[-1].clone()]

    return function
