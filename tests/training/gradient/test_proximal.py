"""Each optimizer, followed by the proximal step, comes to rest at the same minimum."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from torch import optim

from torchbar import TorchbarWarning
from training.gradient.proximal import ProximalStep

CURVATURE, CENTRE, LAM = np.array([1, 0.3, 2, 0.5]), np.array([1.5, -2, 0.8, 0.1]), 0.2
OPTIMIZERS = {
    "SGD": partial(optim.SGD, lr=0.3),
    "momentum": partial(optim.SGD, lr=0.1, momentum=0.7, dampening=0.2),
    "Nesterov": partial(optim.SGD, lr=0.1, momentum=0.7, nesterov=True),
    "ASGD": partial(optim.ASGD, lr=0.3, lambd=0),
    "Adam": partial(optim.Adam, lr=0.1, betas=(0.7, 0.999)),
    "AMSGrad": partial(optim.AdamW, lr=0.1, betas=(0.7, 0.9), amsgrad=True, weight_decay=0),
    "NAdam": partial(optim.NAdam, lr=0.1, betas=(0.7, 0.999)),
    "RAdam": partial(optim.RAdam, lr=0.3, betas=(0.7, 0.99)),
    "Adamax": partial(optim.Adamax, lr=0.3, betas=(0.7, 0.999)),
    "RMSprop": partial(optim.RMSprop, lr=0.02, momentum=0.5),
    "centred": partial(optim.RMSprop, lr=0.015, alpha=0.999, centered=True),
    "Adagrad": partial(optim.Adagrad, lr=1, lr_decay=0.01),
    "Adadelta": partial(optim.Adadelta, lr=0.3, eps=0.1),
}


def minimum(radius):
    def shrunk(level):
        return np.maximum(abs(CENTRE) - level / CURVATURE, 0)

    inside = shrunk(LAM).sum() <= radius
    return np.sign(CENTRE) * shrunk(
        LAM if inside else brentq(lambda v: shrunk(v).sum() - radius, 0, 9)
    )


def descend(make, radius, steps=150, clip=np.inf):
    w = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer, proximal = make([w]), ProximalStep([w], LAM, radius)

    def closure():
        w.grad = torch.tensor(CURVATURE * (w.detach().numpy() - CENTRE))
        proximal.prepare(optimizer)
        torch.nn.utils.clip_grad_norm_(w, clip)
        return 0.0

    for _ in range(steps):
        optimizer.step(closure)
        proximal.follow(optimizer)
        assert w.abs().sum() <= radius
    return w.detach().numpy()


@pytest.mark.parametrize("radius", [9, 1.8])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_minimum_is_that_of_the_l1_objective(name, radius):
    found = descend(OPTIMIZERS[name], radius)
    np.testing.assert_allclose(found, minimum(radius), atol=1e-3)
    assert found[3] == 0


def test_clipping_does_not_strengthen_the_penalty():
    np.testing.assert_allclose(descend(OPTIMIZERS["SGD"], 9, 300, clip=0.15), minimum(9), atol=1e-3)


@pytest.mark.parametrize("make", [optim.Rprop, partial(optim.LBFGS, max_iter=1)])
def test_an_optimizer_with_no_known_metric_works_inside_the_ball_and_says_so(make):
    with pytest.warns(TorchbarWarning, match="no known step size"):
        np.testing.assert_allclose(descend(make, 9), minimum(9), atol=1e-3)
        descend(make, 1.8, steps=20)
