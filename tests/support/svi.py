"""Training a Pyro guide, and reading its ELBO draw by draw."""

import pyro
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam


def train(model, guide, *args, steps, rate=0.1, particles=16, nesting=0, loss=Trace_ELBO):
    elbo = loss(num_particles=particles, vectorize_particles=True, max_plate_nesting=nesting)
    adam = ClippedAdam({"lr": rate, "lrd": 0.03 ** (1 / steps), "betas": (0.8, 0.9)})
    svi = SVI(model, guide, adam, elbo)
    for _ in range(steps):
        svi.step(*args)


def log_weights(model, guide, *args, count=4000, nesting=0):
    """log p − log q for independent draws from the guide. Their mean estimates the ELBO."""
    guide(*args)
    particles = pyro.plate("particles", count, dim=-1 - nesting)
    proposal = poutine.trace(particles(guide)).get_trace(*args)
    target = poutine.trace(poutine.replay(particles(model), proposal)).get_trace(*args)

    def total(trace):
        trace.compute_log_prob()
        terms = [node["log_prob"] for node in trace.nodes.values() if node["type"] == "sample"]
        return sum(term.reshape(count, -1).sum(-1) for term in terms if term.dim())

    return (total(target) - total(proposal)).detach()
