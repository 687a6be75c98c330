"""Every use of a private name of torch, Pyro, geoopt or ArviZ lives in this package."""
