"""The network eigenmodel of Hoff (2009)."""
