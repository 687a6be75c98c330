"""Shorter chains for code that the tests run but do not write."""

from torch_stiefel.infer.options import ChainOptions

LENGTH = 100


def shorten_long_chains(patch):
    """Warm-up and sampling of the default length, or more, take `LENGTH` iterations each."""
    check = ChainOptions.__post_init__

    def check_and_shorten(options):
        check(options)
        for name in ("num_warmup", "num_samples"):
            if getattr(options, name) >= getattr(ChainOptions, name):
                vars(options)[name] = LENGTH

    patch.setattr(ChainOptions, "__post_init__", check_and_shorten)
