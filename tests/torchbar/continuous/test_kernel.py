"""`KernelProcess` and its loss, against sums over all thinnings and over a fine grid."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.sequences import train
from tests.chains import Chain, batch_of
from torchbar import (
    InputError,
    KernelProcess,
    RecurrentProcess,
    TorchbarWarning,
    UnbiasedKernelLoss,
    influence,
)
from torchbar.continuous.checks import check_fit
from torchbar.continuous.ready import sample
from torchbar.continuous.simulate import random_kernels

TIMES, NODES = np.array([0.0, 0.3, 0.3, 0.9, 1.2, 3.5, 3.6]), np.array([0, 1, 0, 1, 1, 0, 1])


@pytest.fixture
def model():
    model = KernelProcess(2, 2.0, nu=[0.3, 0.6]).double()
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return model


def loss_and_gradient(model, kept, p):
    loss = UnbiasedKernelLoss(p)(model, batch_of((TIMES[kept], NODES[kept], 4.5)))
    return torch.cat([x.flatten() for x in (loss, *torch.autograd.grad(loss, model.parameters()))])


@pytest.mark.parametrize("p", [[0.4, 0.4], [0.3, 0.8]])
def test_the_mean_over_all_thinnings_is_the_complete_loss(model, p):
    mean, chances = 0, np.array(p)[NODES[1:]]
    for kept in itertools.product([True, False], repeat=len(chances)):
        chance = np.where(kept, chances, 1 - chances).prod()
        mean += chance * loss_and_gradient(model, [True, *kept], p)
    torch.testing.assert_close(mean, loss_and_gradient(model, slice(None), 1.0), atol=1e-10, rtol=0)


@torch.no_grad()
def rates_at(model, moments):
    delays = moments[:, None] - TIMES
    steps = np.searchsorted(model.edges.numpy(), delays).clip(1, len(model.edges) - 1) - 1
    added = model.kernels().numpy()[steps, :, NODES] * ((delays > 0) & (delays <= 2))[..., None]
    return model.nu.numpy() + added.sum(1)


def test_the_complete_loss_is_least_squares(model):
    squares = 4.5 * (rates_at(model, np.arange(0.5, 45_000 * 4) / 40_000) ** 2).sum(1).mean()
    met = rates_at(model, TIMES)[range(len(TIMES)), NODES][1:].sum()
    loss = loss_and_gradient(model, slice(None), 1.0)[0].item()
    assert loss == pytest.approx(squares - 2 * met, abs=1e-3)


def test_advance_and_intensity_give_the_same_rates(model):
    state, offsets = None, np.array([0.05, 0.77, 1.99, 2.5])
    for gap, node in zip(np.diff(TIMES, prepend=0), NODES, strict=True):
        state = model.advance(state, torch.tensor([gap]), torch.tensor([node]))
    rates = model.intensity(state, torch.tensor(offsets)[None])[0].detach()
    np.testing.assert_allclose(rates, rates_at(model, TIMES[-1] + offsets))


def test_windows_add_up_to_the_whole(model):
    log, loss = model.sample(200.0).thin(0.6, 0), UnbiasedKernelLoss(0.6, "sum")
    whole, parts = (
        sum(loss(model, batch) for batch in log.loader(3, length=length, history=20))
        for length in (10_000, 17)
    )
    torch.testing.assert_close(whole, parts)
    with pytest.warns(TorchbarWarning, match="longer history"):
        sum(loss(model, batch) for batch in log.loader(length=3, history=1))


@pytest.fixture(scope="module")
def simulated():
    generator = torch.Generator().manual_seed(0)
    truth = random_kernels(3, 3, 4.0, 0.15, generator)
    return truth, truth.sample(200.0, 150, generator)


def test_samples_have_the_stationary_rates(simulated):
    truth, sequences = simulated
    rates = torch.linalg.solve(torch.eye(3) - truth.A, truth.nu.detach())
    np.testing.assert_allclose(sequences.counts() / 200 / 150, rates, rtol=0.07)


@pytest.mark.parametrize("make", [RecurrentProcess, lambda size: KernelProcess(size, 2.0)])
def test_samples_rescale_to_a_unit_poisson_process(make):
    waits = check_fit(model := make(3), model.sample(100.0, 30).loader(), 1.0, 1).waits
    assert len(waits) > 1000 and stats.kstest(waits, "expon").pvalue > 0.001


def test_thinned_kernels_are_recovered_only_with_the_correction(simulated):
    truth, sequences = simulated
    loader = sequences.thin(0.5, 0).loader(16)
    corrected, naive = (
        train(KernelProcess(3, 4.0), UnbiasedKernelLoss(p), loader, 15, 0.03) for p in (0.5, 1.0)
    )
    errors = [((each.A - truth.A).norm() / truth.A.norm()).item() for each in (corrected, naive)]
    assert errors[0] < 0.2 and errors[1] > 0.35
    peaks = [each.edges[each.kernels().argmax(0)][truth.A > 0] for each in (corrected, truth)]
    torch.testing.assert_close(*peaks, atol=0.4, rtol=0)


def test_the_influence_of_a_kernel_model_is_its_integral(simulated):
    truth, sequences = simulated
    torch.testing.assert_close(influence(truth, sequences[:10], 4.0), truth.A, atol=0.01, rtol=0)
    early = influence(truth, sequences[:10].thin(0.5), float(truth.edges[16]), p=0.5)
    wanted = torch.tensordot(truth.edges.diff()[:16], truth.kernels()[:16], 1)
    torch.testing.assert_close(early, wanted, atol=0.01, rtol=0)


def test_influence_is_negative_where_an_event_holds_a_node_back():
    """Node 0 sets the rate of node 1 to 0.1, from 1. Node 2 never occurs."""
    chain = Chain([[0.5, 0.1, 0.0], [0.5, 1.0, 0.0], [0.5, 1.0, 0.0]])
    with pytest.warns(TorchbarWarning, match="no event of '2'"):
        found = influence(chain, sample(chain, 50.0, 20, None), 20.0)
    assert found[1, 0] < -0.1 < found[1, 1] and not found[0, :2].any() and found[:, 2].isnan().all()


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda delays: delays, r"shape \(32, 2, 2\)"),
        (lambda delays: (1 - delays)[:, None, None].expand(-1, 2, 2), "from node 0 to node 0"),
    ],
)
def test_a_faulty_kernel_is_named(kernel, message):
    with pytest.raises(InputError, match=message):
        UnbiasedKernelLoss(0.5)(KernelProcess(2, 2.0, kernel), batch_of((TIMES, NODES, 4.5)))


def test_another_model_is_sent_to_the_other_loss():
    with pytest.raises(InputError, match="use EventTimeLoss"):
        UnbiasedKernelLoss(0.5)(Chain(), batch_of((TIMES, NODES, 4.5)))
