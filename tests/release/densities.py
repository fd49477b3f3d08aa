"""The log density of each bundled config, at points that every release can find again."""

import zlib
from pathlib import Path

import numpy as np
import pyro
import torch
from torch.distributions import biject_to

from pyro_sealion.cli.config import Config

CONFIGS = sorted(path.stem for path in (Path(__file__).parents[2] / "configs").glob("*.toml"))


def log_density(bound, distance):
    """With each Pyro site moved from its start, by steps that depend on its name alone."""
    start = bound.start()
    sites = pyro.poutine.trace(pyro.poutine.condition(bound, start)).get_trace().nodes
    moved = {}
    for name, value in start.items():
        transform = biject_to(sites[name]["fn"].support)
        free = transform.inv(value)
        steps = np.random.default_rng(zlib.crc32(name.encode())).standard_normal(free.shape)
        moved[name] = transform(free + distance * torch.as_tensor(steps))
    return float(pyro.poutine.trace(pyro.poutine.condition(bound, moved)).get_trace().log_prob_sum())


def of_config(name):
    config = Config.of(name)
    bound = config.model().bind(config.study())
    return [log_density(bound, distance) for distance in (0.0, 0.1, 0.3)]
