"""The density of a proposal that the package only draws from."""

from torch_stiefel.distributions.sampling.langevin import log_acceptance, log_proposal_bound


def log_proposal_density(frames, base, concentration):
    """Of Hoff's sequential proposal, against the uniform probability measure."""
    exponent = ((base * frames).sum(-2) * concentration).sum(-1)
    bound = log_proposal_bound(concentration, frames.shape[-2])
    return exponent - bound - log_acceptance(frames, base, concentration)
