"""A Pyro model as a log density over one vector."""
