"""The log likelihood of a network and its gradient: from all pairs, or from a batch of them."""
