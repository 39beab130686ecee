import itertools

import numpy as np
import pytest
import torch

from torchbar import BARProcess, InputError, thin


def test_logits_put_lag_one_first_and_targets_in_rows():
    A = torch.tensor([[0.0, 0, 0, 0], [1, 0, 10, 0]])
    logits = BARProcess.from_parameters(A, 0.0)(torch.tensor([[0, 0], [1, 0], [0, 0], [0, 0]]))
    assert logits.tolist() == [[0, 1], [0, 10]]


def test_probabilities_sum_to_one():
    process = BARProcess.from_parameters(torch.randn(2, 4).double(), torch.randn(2))
    futures = torch.tensor(list(itertools.product([0, 1], repeat=6))).view(-1, 3, 2)
    x = torch.cat([torch.eye(2).expand(64, 2, 2), futures], dim=1)
    assert process.log_prob(x).exp().sum().item() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("lags", "scale", "steps"), [(1, 1, 500), (3, 2, 500), (2, 30, 300), (5, 3, 7)]
)
def test_sampling_equals_the_step_by_step_rule(lags, scale, steps):
    A, nu = scale * torch.randn(4, 4 * lags).double(), torch.randn(4).double()
    process = BARProcess.from_parameters(A, nu)
    sampled = process.sample(steps, torch.Generator().manual_seed(1), batch_shape=(2,))

    noise = torch.rand(2, steps, 4, generator=torch.Generator().manual_seed(1), dtype=A.dtype)
    x = torch.zeros(2, lags + steps, 4, dtype=A.dtype)
    for t in range(steps):
        history = x[:, t : t + lags].flip(1).flatten(1)
        x[:, t + lags] = noise[:, t] < torch.sigmoid(nu + history @ A.T)
    assert torch.equal(sampled, x[:, lags:])


def test_history_crosses_segments(monkeypatch):
    monkeypatch.setattr("torchbar.process.CELLS_AT_ONCE", 7)
    blinker = BARProcess.from_parameters([[-100.0]], [50.0])
    assert blinker.sample(30).flatten().tolist() == [1, 0] * 15


@pytest.mark.parametrize("dtype", [torch.bool, torch.int32, torch.float64])
def test_thinning_keeps_a_fraction_even_with_the_seed_that_drew_the_events(dtype):
    x = BARProcess(3).sample(40_000, torch.Generator().manual_seed(0), dtype=dtype)
    z = thin(x, [0.2, 0.7, 1.0], torch.Generator().manual_seed(0))
    assert z.dtype == dtype and (z <= x).all()
    assert torch.equal(z, thin(x, [0.2, 0.7, 1.0], torch.Generator().manual_seed(0)))
    np.testing.assert_allclose(z.sum(0) / x.sum(0), [0.2, 0.7, 1.0], atol=0.015)


def test_mismatched_parameters_are_refused():
    with pytest.raises(InputError, match="lags \\* M"):
        BARProcess.from_parameters(torch.zeros(2, 3), torch.zeros(2))
    with pytest.raises(InputError, match="nu must have shape"):
        BARProcess.from_parameters(torch.zeros(2, 2), torch.zeros(3))
