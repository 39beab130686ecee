"""`EventTimeLoss` and `impute_events`, against the matrix exponential and numerical integrals."""

import math

import pytest
import torch
from scipy import integrate
from torch import nn

from tests.chains import Chain, batch_of
from torchbar import (
    EventTimeLoss,
    InputError,
    KernelProcess,
    RecurrentProcess,
    TorchbarWarning,
    UnbiasedKernelLoss,
    impute_events,
)
from torchbar.continuous.checks import check_fit
from torchbar.continuous.filter import Filter
from torchbar.continuous.ready import sample

pytestmark = pytest.mark.filterwarnings("error::torchbar.TorchbarWarning")

# With a tie, a long gap, silence at the end, and a lone event.
RECORDS = (
    ([0.0, 0.4, 0.4, 1.9, 5.5], [0, 1, 2, 2, 1], 5.5),
    ([3.0, 3.1, 4.4], [1, 1, 0], 6.0),
    ([0.0], [2], 1.0),
)


def gradient(loss, model):
    return torch.cat([x.flatten() for x in torch.autograd.grad(loss, model.parameters())])


@pytest.mark.parametrize("p", [0.3, [0.3, 1.0, 0.7]])
def test_value_and_gradient_are_those_of_the_matrix_exponential(p):
    """A slope is a count of transitions less its mean, so its standard error is up to 0.07."""
    model, copies = Chain(), 800
    exact = model.exact_loss(batch_of(*RECORDS), p)
    loss = EventTimeLoss(p, 32, "sum")(model, batch_of(*RECORDS, copies=copies)) / copies
    assert loss.item() == pytest.approx(exact.item(), abs=0.1)
    torch.testing.assert_close(gradient(loss, model), gradient(exact, model), atol=0.25, rtol=0)


def test_the_estimate_of_the_likelihood_is_unbiased_with_two_particles():
    model, record = Chain(), ([0.0, 1.5], [0, 0], 2.0)
    with torch.no_grad():
        runner, _, data, p = EventTimeLoss(0.5).prepare(model, batch_of(record, copies=10_000))
        estimates = Filter(runner, data, p, 2, None).run().log_likelihood.sum(1)
        ratios = (model.exact_loss(batch_of(record), 0.5) + estimates).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 100 < 0.04


def test_with_nothing_missed_it_is_the_ordinary_likelihood():
    model, batch = Chain(), batch_of(*RECORDS)
    exact = model.exact_loss(batch, 1.0)
    torch.testing.assert_close(EventTimeLoss(1.0, reduction="sum")(model, batch), exact)
    torch.testing.assert_close(EventTimeLoss([1.0] * 3)(model, batch), exact / 6)


class Renewal(nn.Module):
    """One node, whose rate is 80 just after an event and soon falls to 0.5."""

    def advance(self, state, gaps, nodes):
        return (nodes, (gaps,))

    def intensity(self, state, gaps):
        return (0.5 + 80 * (-50 * gaps).exp())[..., None]


def test_rates_that_change_fast_are_integrated():
    times = [0.0, 0.01, 0.03, 4.0]
    rate = lambda gap: 0.5 + 80 * math.exp(-50 * gap)  # noqa: E731
    gaps = torch.tensor(times).diff().tolist()
    exact = sum(
        integrate.quad(rate, 0, gap, points=[0.005])[0] - math.log(rate(gap)) for gap in gaps
    )
    loss = EventTimeLoss(1.0, reduction="sum")(Renewal(), batch_of((times, [0] * 4, 4.0)))
    assert loss.item() == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(("model", "p"), [(Chain(), 0.3), (Renewal(), 0.5)])
def test_as_many_events_are_drawn_as_were_missed(model, p):
    complete = sample(model, 10.0, 600, torch.Generator().manual_seed(0))
    (batch,) = complete.thin(p, 0).loader(600, shuffle=False)
    filled = impute_events(model, batch, p)
    assert filled.mask.sum().item() == pytest.approx(len(complete.times), rel=0.05)
    assert torch.equal(filled.times[filled.recorded], batch.times[batch.mask])
    assert torch.equal(filled.nodes[filled.recorded], batch.nodes[batch.mask])
    assert (filled.times.diff() >= 0).all() and (filled.times <= batch.end[:, None]).all()


def test_a_node_that_is_always_recorded_is_never_drawn():
    filled = impute_events(Chain(), batch_of(*RECORDS, copies=20), [0.3, 1.0, 0.7])
    assert set(filled.nodes[filled.mask & ~filled.recorded].tolist()) == {0, 2}


def test_rescaled_waits_tell_the_true_model_from_a_faster_one():
    thinned = sample(Chain(), 10.0, 300, torch.Generator().manual_seed(0)).thin(0.5, 0)
    true = check_fit(Chain(), thinned.loader(300), 0.5, 8)
    wrong = check_fit(Chain((2 * Chain().log_rates.exp()).tolist()), thinned.loader(300), 0.5, 8)
    assert len(true.waits) == thinned.counts().sum()
    assert (true.waits.mean(), true.waits.std()) == pytest.approx((1, 1), abs=0.07)
    assert wrong.waits.mean() > 1.6 and wrong.log_likelihood < true.log_likelihood


def test_times_far_from_zero_and_the_padding_change_nothing():
    model, batch = RecurrentProcess(3), batch_of(*RECORDS)
    far = batch._replace(
        times=(batch.times + 1.7e9).where(batch.mask, math.nan),
        nodes=batch.nodes.where(batch.mask, 99),
        end=batch.end + 1.7e9,
    )
    near, far = (
        EventTimeLoss(0.5)(model, b, torch.Generator().manual_seed(0)) for b in (batch, far)
    )
    torch.testing.assert_close(near, far, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("make", [RecurrentProcess, lambda size: KernelProcess(size, 2.0)])
def test_the_dtype_follows_the_model_and_every_parameter_learns(make, dtype):
    model = make(3).to(dtype)
    loss = EventTimeLoss(0.5).to(dtype)(model, batch_of(*RECORDS))
    loss.backward()
    assert loss.dtype == torch.promote_types(dtype, torch.float32) and model.training
    assert all(x.grad.dtype == dtype and x.grad.isfinite().all() for x in model.parameters())


def test_autocast_leaves_the_filter_its_precision():
    model, batch = RecurrentProcess(3), batch_of(*RECORDS, copies=50)
    plain = EventTimeLoss(0.5)(model, batch)
    with torch.autocast("cpu"):
        mixed = EventTimeLoss(0.5)(model, batch)
    assert mixed.item() == pytest.approx(plain.item(), abs=0.05) and gradient(mixed, model).any()


@pytest.mark.parametrize("p", [1.0, 0.5])
@pytest.mark.parametrize("rate", [0.0, 1e-13])
def test_a_record_that_the_model_rules_out_is_named(p, rate):
    with pytest.warns(TorchbarWarning, match="cannot explain the record.* node 2"):
        loss = EventTimeLoss(p)(Chain([[1.0, 1.0, rate]] * 3), batch_of(*RECORDS))
    assert loss.isfinite()


def test_rates_in_the_wrong_unit_end_in_a_warning():
    with pytest.warns(TorchbarWarning, match="cannot explain the record"):
        EventTimeLoss(0.5)(Chain(), batch_of(([0.0, 3600.0], [0, 1], 3600.0)))


def test_a_record_that_few_particles_explain_gets_a_warning():
    def erratic(_, state, gaps):
        """The rate of node 1 turns on the digits of the last gap."""
        rates = torch.stack([torch.ones_like(state), (-40 * (1 - 1000 * state % 1)).exp()], 1)
        return rates[:, None].expand(-1, gaps.shape[1], -1)

    model = broken(advance=lambda _, state, gaps, nodes: gaps, intensity=erratic)
    with pytest.warns(TorchbarWarning, match="cannot explain the record"):
        EventTimeLoss(0.5, 4)(model, batch_of(([0.0, 3.0], [0, 1], 3.0), copies=16))


@pytest.mark.parametrize("loss", [EventTimeLoss(0.5), EventTimeLoss(1.0), UnbiasedKernelLoss(0.5)])
def test_a_batch_in_which_no_time_passes_costs_nothing(loss):
    """A rank gets one when the others have the last windows."""
    value = loss(model := KernelProcess(2, 1.0), batch_of(([3.0], [1], 3.0)))
    assert value == 0 and not gradient(value, model).any()


def broken(**methods):
    return type("Broken", (Chain,), methods)()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (nn.Linear(1, 1), "no advance or intensity"),
        (broken(intensity=lambda _, s, gaps: gaps), r"must return \(N, S, M\)"),
        (broken(intensity=lambda _, s, gaps: gaps.T[..., None]), r"must return \(N, S, M\)"),
        (broken(intensity=lambda *a: Chain.intensity(*a) - 0.25), "node 2 the rate -0.05"),
        (broken(intensity=lambda *a: Chain.intensity(*a) * math.nan), "the rate nan"),
        (broken(advance=lambda _, s, gaps, nodes: nodes[None]), "Put the batch first"),
        (broken(advance=lambda _, s, gaps, nodes: {"h": nodes}), "nested tuple"),
        (Chain([[1.0, 1.0]] * 2), "Sequence 0 of the batch has node 2"),
    ],
)
def test_a_faulty_model_is_named(model, message):
    with pytest.raises(InputError, match=message):
        EventTimeLoss(0.5)(model, batch_of(*RECORDS))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (([1.0, 0.5], [0, 1], 2.0), "Sequence 1 .* out of order"),
        (([], [], 2.0), "Sequence 1 .* no event"),
        (([0.0, math.inf], [0, 1], 2.0), "Sequence 1 .* not finite"),
        (([0.0, 3.0], [0, 1], 2.0), "Sequence 1 .* after its end"),
        (([0.0, 1.0], [0, -1], 2.0), "Sequence 1 .* negative node"),
    ],
)
def test_a_faulty_batch_is_named(record, message):
    with pytest.raises(InputError, match=message):
        EventTimeLoss(0.5)(Chain(), batch_of(RECORDS[0], record))


def test_a_p_for_other_nodes_is_refused():
    for model in (Chain(), RecurrentProcess(3)):
        with pytest.raises(InputError, match=r"p (has 2 values|must be .* a node \(3\))"):
            EventTimeLoss([0.5, 0.5])(model, batch_of(*RECORDS))
