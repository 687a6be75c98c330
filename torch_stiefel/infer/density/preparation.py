"""The earlier name of `ModelDensity`."""

from torch_stiefel.infer.density.model_density import ModelDensity

Problem = ModelDensity
