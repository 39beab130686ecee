import math

import pytest
import torch
import torch.nn.functional as F
from scipy import integrate, stats
from torch import nn

from torchbar import InputError, MeanFieldLoss, SequenceStep
from torchbar.loss.mean_field import filled_in

from .test_particle import LSTM, gradient, logits_of


def by_hand(model, z, p, scored):
    """One sequence, in probabilities and with plain loops."""
    x, state, total = torch.zeros_like(z[:1]), None, 0
    for record, fractions, counts in zip(z, p * ~z.isnan(), scored, strict=True):
        logits, state = model(x, state)
        s, record = logits[0].sigmoid(), record.nan_to_num() * (fractions > 0)
        total = total - counts * torch.where(record > 0, fractions * s, 1 - fractions * s).log()
        odds = s / (1 - s) * (1 - fractions) * (1 + record.sum()) / (1 + fractions @ s)
        x = torch.where(record > 0, 1, odds / (1 + odds)).detach()[None]
    return total


def test_value_and_gradient_with_gaps_a_changing_p_and_a_warm_up():
    model, z = LSTM(3).double(), (torch.rand(7, 3) < 0.4).double()
    p, scored = torch.rand(7, 3).double(), torch.arange(7) > 1
    z[3, 1], p[4, 0], p[5] = torch.nan, 0, 1
    found = MeanFieldLoss(1, "none")(model, z, p=p, scored=scored).sum(0)
    wanted = by_hand(model, z, p, scored)
    torch.testing.assert_close(found, wanted, atol=1e-12, rtol=1e-12)
    torch.testing.assert_close(gradient(found.sum(), model), gradient(wanted.sum(), model))


def test_complete_data_gives_cross_entropy_over_the_real_steps():
    model, z = LSTM(3, 2).double(), (torch.rand(2, 6, 3) < 0.4).double()
    known, mask = torch.randn(2, 6, 2).double(), torch.arange(6) < torch.tensor([[6], [2]])
    wanted = F.binary_cross_entropy_with_logits(logits_of(model, z, known)[mask], z[mask])
    found = MeanFieldLoss(1, "mean")(model, z.where(mask[..., None], -1), mask, covariates=known)
    torch.testing.assert_close((found, gradient(found, model)), (wanted, gradient(wanted, model)))


def test_rare_events_are_filled_in_as_under_an_exponential_shared_factor():
    rate, p, recorded = 1e-5, 0.6, torch.arange(100_000) < 3

    def posterior(g):
        return math.exp(-g) * stats.binom.pmf(3, len(recorded), p * rate * g)

    mean = (
        integrate.quad(lambda g: g * posterior(g), 0, 60)[0] / integrate.quad(posterior, 0, 60)[0]
    )
    logits = torch.full(recorded.shape, rate, dtype=torch.float64).logit()
    chances = filled_in(logits, recorded, torch.full_like(logits, p))
    assert chances[0] == 1 and chances[-1].item() == pytest.approx(mean * rate * (1 - p), 1e-3)


def test_it_learns_how_bursts_go_on_far_better_than_cross_entropy():
    """Half the nodes fire at a step that no model can foresee, and half of those fire again."""
    starts = (torch.rand(600, 1, 1) < 0.5) & (torch.rand(600, 1, 40) < 0.5)
    x = torch.cat([starts, torch.rand(600, 1, 40) < 0.5 * starts.float().mean(2, True)], 1).float()
    z, scored = x * (torch.rand(x.shape) < 0.5), torch.tensor([False, True]).expand(600, 2)

    def rate_after_a_burst(p):
        weights = nn.Parameter(torch.tensor([-2.0, 0.0]))

        def step(x, state):
            later = weights[0] + weights[1] * 4 * x.mean(1, True)
            return (torch.full_like(x, -1.1) if state is None else later.expand_as(x)), 0

        optimizer = torch.optim.Adam([weights], 0.3)
        for _ in range(150):
            optimizer.zero_grad()
            MeanFieldLoss(p)(step, z, scored=scored).backward()
            optimizer.step()
        return (weights[0] + weights[1] * 2).sigmoid().item()

    assert abs(rate_after_a_burst(0.5) - 0.25) < abs(rate_after_a_burst(1) - 0.25) / 2


class Attention(nn.Module):
    def __init__(self, causal=True, dropout=0.0):
        super().__init__()
        self.causal, self.embed, self.readout = causal, nn.Linear(5, 4), nn.Linear(4, 3)
        self.layer = nn.TransformerEncoderLayer(4, 2, 8, dropout, batch_first=True)

    def forward(self, x, known):
        blocked = torch.ones(x.shape[1], x.shape[1]).bool().triu(1) & self.causal
        return 3 * self.readout(self.layer(self.embed(torch.cat([x, known], 2)), blocked))


@pytest.mark.parametrize("context", [None, 3])
def test_each_sweep_makes_one_more_step_exact(context):
    model, z = Attention().double(), (torch.rand(2, 7, 3) < 0.4).double()
    z[0, 2, 1], mask = torch.nan, torch.arange(7) < torch.tensor([[7], [4]])
    given = {"p": torch.rand(7, 3), "covariates": torch.randn(2, 7, 2)}

    def cells(sweeps):
        return MeanFieldLoss(1, "none")(SequenceStep(model, context, sweeps), z, mask, **given)

    wanted, few, every = cells(None), cells(2), cells(7)
    torch.testing.assert_close(few[:, :3], wanted[:, :3], atol=1e-12, rtol=0)
    assert 1e-9 < (few - wanted).abs().max() < 0.05
    torch.testing.assert_close(every, wanted, atol=1e-12, rtol=0)
    torch.testing.assert_close(gradient(every.sum(), model), gradient(wanted.sum(), model))


def test_sweeps_refuse_a_model_that_sees_the_future_once_it_does():
    z, known, loss = torch.rand(2, 8, 3) < 0.4, torch.randn(2, 8, 2), MeanFieldLoss(0.5)
    assert loss(SequenceStep(Attention(dropout=0.5), sweeps=1), z, covariates=known).isfinite()
    step = SequenceStep(model := Attention(causal=False), sweeps=1)
    nn.init.zeros_(model.readout.weight)
    loss(step, z, covariates=known)
    nn.init.normal_(model.readout.weight)
    with pytest.raises(InputError, match="depend on later steps"):
        loss(step, z, covariates=known)
    with pytest.raises(InputError, match="only the last step, set context"):
        loss(SequenceStep(lambda x: x[:, -1], sweeps=1), z)


def test_sweeps_keep_the_gradient_under_autocast():
    layer = nn.Linear(3, 3)
    with torch.autocast("cpu"):
        MeanFieldLoss(0.5)(SequenceStep(layer, sweeps=1), torch.rand(2, 5, 3) < 0.4).backward()
    assert layer.weight.grad.any()
