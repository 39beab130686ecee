"""The loss inside other people's models."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from examples import embedding
from tests.references import thinnings
from torchbar import InputError, UnbiasedCountLoss, UnbiasedMissingLoss, baseline_inputs

# Few events a step take the exact loss through subsets, and many through quadrature.
VARIANTS = pytest.mark.parametrize(("q", "nodes"), [(2, 4), (6, 4), ("exact", 4), ("exact", 40)])


def case(nodes):
    z = (torch.rand(2, 30, nodes) < 0.5).float()
    return (
        z,
        (0.1 * torch.randn(nodes, nodes)).requires_grad_(),
        torch.randn(2, 29, nodes).requires_grad_(),
    )


def value_and_gradients(loss, z, A, nu):
    value = loss(z, A, nu).sum()
    return value.detach(), *torch.autograd.grad(value, (A, nu))


@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("aligned", [True, False])
def test_nu_may_see_only_the_steps_before_the_inputs(lags, aligned):
    x, A = np.array([[1, 1], [1, 0], [1, 1], [0, 1], [1, 1.0]]), torch.randn(2, 2 * lags).double()
    inputs = torch.tensor(np.hstack([x[lags - lag : -lag] for lag in range(1, lags + 1)]))
    bias = 0
    for z, chance in thinnings(x, 0.6):
        z = torch.tensor(z)
        seen = baseline_inputs(z, lags) if aligned else z[:-lags]  # one step too recent
        nu = torch.tanh(seen.cumsum(0)) - 1
        complete = F.binary_cross_entropy_with_logits(nu + inputs @ A.T, torch.tensor(x[lags:]))
        bias += chance * (UnbiasedMissingLoss(0.6, reduction="mean")(z, A, nu) - complete)
    assert abs(bias) < 1e-12 if aligned else abs(bias) > 1e-3


@VARIANTS
def test_compile(q, nodes):
    torch.compiler.reset()
    loss, arguments = UnbiasedMissingLoss(0.7, q), case(nodes)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=q != "exact")
    torch.testing.assert_close(
        value_and_gradients(compiled, *arguments), value_and_gradients(loss, *arguments)
    )


@VARIANTS
@pytest.mark.parametrize("reduction", ["batchmean", "none"])
def test_functional_gradients(q, nodes, reduction):
    loss, (z, A, nu) = UnbiasedMissingLoss(0.7, q, reduction), case(nodes)
    found = torch.func.grad(lambda A, nu: loss(z, A, nu).sum(), (0, 1))(A.detach(), nu.detach())
    torch.testing.assert_close(found, value_and_gradients(loss, z, A, nu)[1:])


@VARIANTS
def test_autocast_loses_no_accuracy(q, nodes):
    loss, (z, A, nu) = UnbiasedMissingLoss(0.7, q), case(nodes)
    with torch.autocast("cpu", torch.bfloat16):
        value = loss(z, A.bfloat16(), nu.bfloat16())
    value.backward()
    assert value == loss(z, A.bfloat16().float(), nu.bfloat16().float()) and A.grad.isfinite().all()


def test_casting_and_state_dict_keep_p_exact():
    loss = UnbiasedMissingLoss([0.7, 0.3]).to(torch.bfloat16).double()
    other = UnbiasedMissingLoss([1.0, 1.0])
    other.load_state_dict(loss.state_dict())
    assert other.p.tolist() == [0.7, 0.3] and loss.to("meta").p.is_meta


@pytest.mark.parametrize("kind", embedding.CASES)
def test_the_examples_beat_cross_entropy(kind):
    ours, plain, _ = embedding.compare(kind, *embedding.CASES[kind](300), iterations=80)
    assert ours < 0.8 * plain


@pytest.mark.parametrize("degree", [2, 4, 6, "exact", "counts"])
@pytest.mark.parametrize("extras", [False, True])
def test_an_A_for_each_sequence_gives_each_its_own_loss(degree, extras):
    def loss(reduction):
        counted = degree == "counts"
        return (
            UnbiasedCountLoss(0.7, reduction)
            if counted
            else UnbiasedMissingLoss(0.7, degree, reduction)
        )

    z, nu = torch.randint(2 + extras, (2, 3, 8, 4)).double(), torch.randn(2, 3, 6, 4).double()
    A = (torch.randn(3, 4, 8) * (torch.rand(3, 4, 8) < 0.5) / 2).double().requires_grad_()
    mask, p = torch.rand(2, 3, 8) < 0.9, torch.rand(8, 1) / 2 + 0.5
    if extras:
        z[0, 1, 3, 2] = torch.nan

    def at(reduction, A, *place):
        more = {"mask": mask[place], "p": p} if extras else {}
        return loss(reduction)(z[place], A, nu[place], **more)

    wanted = torch.stack([at("none", A[j], i, j) for i in range(2) for j in range(3)])
    torch.testing.assert_close(at("none", A).flatten(0, 1), wanted)
    torch.testing.assert_close(at("mean", A), wanted.sum() / wanted.count_nonzero())
    torch.testing.assert_close(*(torch.autograd.grad(x, A) for x in (at("sum", A), wanted.sum())))
    with pytest.raises(InputError, match=r"\(2, 3\) \+ that for one a sequence; got \(2, 4, 8\)"):
        at("sum", A[:2])
