"""Compare a tape with torch at points that the compiler has not seen."""

import numpy as np
import pyro
import torch

from pyro_sealion.compiler import compile_function


def assert_agrees(fn, size=12, seed=1, spread=1.5):
    random = np.random.default_rng(seed)
    with pyro.validation_enabled(False):
        tape = compile_function(fn, random.normal(size=size))
        for point in spread * random.normal(size=(3, size)):
            x = torch.tensor(point, requires_grad=True)
            result = fn(x.clone()).double().reshape(-1)
            expected = result.detach().numpy()
            np.testing.assert_allclose(tape.evaluate([point])[0], expected, rtol=1e-10, atol=1e-11)
            weights = random.normal(size=len(expected)) * np.isfinite(expected)
            gradient = np.zeros(size)
            if result.requires_grad:
                gradient = torch.autograd.grad(result, x, torch.tensor(weights))[0].numpy()
            np.testing.assert_allclose(tape.weighted_gradient(point, weights), gradient, rtol=1e-8, atol=1e-9)
    return tape
