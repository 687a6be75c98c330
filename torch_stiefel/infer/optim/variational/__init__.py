"""The variational engine: a Gaussian in moving charts, its ascent, and its corrected stds."""
