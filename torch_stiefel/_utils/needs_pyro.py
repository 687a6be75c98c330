"""The first import of each part that is built on Pyro, so that its absence is explained."""

from torch_stiefel._utils.extras import require

require("pyro")
