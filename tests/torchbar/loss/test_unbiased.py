import subprocess
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from tests import references
from torchbar import BARProcess, InputError, UnbiasedMissingLoss
from torchbar.loss import exact


def case(steps=6, nodes=3, lags=1, scale=0.5, batch=()):
    z = (torch.rand(*batch, steps, nodes) < 0.6).double()
    A = scale * torch.randn(nodes, lags * nodes, dtype=torch.float64)
    return z, A, torch.randn(nodes, dtype=torch.float64)


@pytest.mark.parametrize(
    ("degree", "expected"), [(2, -0.0947694861), (4, -0.0954432708), ("exact", -0.0954142106)]
)
def test_worked_values(degree, expected):
    A = torch.tensor([[0.3, -0.2, 0.4]] * 3, dtype=torch.float64)
    loss = UnbiasedMissingLoss([0.5, 0.8, 0.6], degree, "none")(torch.ones(2, 3), A, -0.5)
    assert loss[0, 0].item() == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("degree", range(1, 7))
def test_equals_the_papers_monomials(degree):
    (z, A, nu), p = case(steps=3), [0.5, 0.8, 0.6]
    expected = references.cell_losses(references.monomial_softplus, z, A, nu, p, q=degree)
    loss = UnbiasedMissingLoss(p, degree, "none")(z, A, nu)
    np.testing.assert_allclose(loss, expected, atol=1e-11)


@pytest.mark.parametrize(("p", "weight"), [([0.5, 0.9], 0.7), (0.2, 3.0)])
@pytest.mark.parametrize("lags", [1, 2])
def test_mean_over_all_thinnings_is_the_complete_loss(q, p, weight, lags):
    x = np.array([[1, 1], [1, 1], [0, 1], [1, 1]])
    _, A, nu = case(nodes=2, lags=lags)
    A = weight * A.sign()
    rasters, chances = map(np.array, zip(*references.thinnings(x, p), strict=True))
    losses = UnbiasedMissingLoss(p, q, "none")(torch.tensor(rasters), A, nu).numpy()

    y = BARProcess.from_parameters(A, nu)(torch.tensor(x)).detach().numpy()
    f = np.logaddexp(0, y) if q == "exact" else np.polyval(references.softplus_series(q)[::-1], y)
    np.testing.assert_allclose(np.tensordot(chances, losses, 1), f - x[lags:] * y, 0, 1e-9)


@pytest.mark.parametrize("reduction", ["none", "batchmean"])
@pytest.mark.parametrize("scale", [0.0, 0.7])
@pytest.mark.parametrize("nu_shape", [(2,), (3, 2)])
def test_gradcheck(q, reduction, scale, nu_shape):
    z, A, _ = case(steps=4, nodes=2, scale=scale)
    nu = scale * torch.randn(nu_shape, dtype=torch.float64)
    loss = UnbiasedMissingLoss(0.5, q, reduction)
    arguments = A.requires_grad_(), nu.requires_grad_()
    assert torch.autograd.gradcheck(lambda A, nu: loss(z, A, nu), arguments)


def test_reductions_batches_and_masks_agree(q):
    z, A, _ = case(lags=2, batch=(2,))
    nu = torch.randn(2, 4, 3, dtype=torch.float64)
    first = UnbiasedMissingLoss(0.7, q, "none")(z[0], A, nu[0])
    second = UnbiasedMissingLoss(0.7, q, "none")(z[1, :4], A, nu[1, :2])
    mask = torch.arange(6) < torch.tensor([[6], [4]])
    z[1, 4:], nu[1, 2:] = torch.nan, torch.nan

    total = first.sum() + second.sum()
    cells = torch.stack([first, F.pad(second, (0, 0, 0, 2))])
    expected = {"none": cells, "sum": total, "mean": total / 18, "batchmean": total / 6}
    for reduction, value in expected.items():
        torch.testing.assert_close(UnbiasedMissingLoss(0.7, q, reduction)(z, A, nu, mask), value)


@pytest.mark.parametrize("raster", [torch.bool, torch.uint8, torch.int64, torch.float64])
def test_dtype_follows_the_parameters(q, raster):
    z, A, nu = case()
    loss = UnbiasedMissingLoss(0.6, q, "none")
    single = loss(z.to(raster), A.float(), nu.float())
    torch.testing.assert_close(single, loss(z, A, nu).float(), atol=1e-5, rtol=1e-5)


def test_no_steps_give_zero(q):
    z, A, nu = case(steps=1)
    assert UnbiasedMissingLoss(0.6, q)(z, A, nu) == 0


def test_complete_data_gives_cross_entropy():
    z, A, nu = case(scale=20)
    expected = F.binary_cross_entropy_with_logits(z[:-1] @ A.T + nu, z[1:])
    torch.testing.assert_close(UnbiasedMissingLoss(1.0, reduction="mean")(z, A, nu), expected)


@given(
    seed=st.integers(0, 1000),
    p=st.sampled_from([0.1, 0.3, 0.6, 0.95]),
    scale=st.sampled_from([0.05, 1.0, 8.0]),
    nu=st.sampled_from([-50.0, -6.0, 0.0, 50.0]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_quadrature_is_accurate_or_refuses(seed, p, scale, nu, dtype):
    a = scale * torch.randn(9, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    z = torch.tensor([[1] * 9, [0] * 9])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exact, "subsets_suit", lambda *_: False)
        try:
            loss = UnbiasedMissingLoss(p, reduction="none")(z, a.expand(9, 9), nu)[0, 0]
        except InputError as error:
            assert p < 0.5 and "project_l1_ball" in str(error)
            return
    tolerance = 1e-8 if dtype == torch.float64 else 2e-5
    expected = references.subset_softplus(z[0], a, nu, [p] * 9)
    assert loss.item() == pytest.approx(expected, rel=tolerance, abs=tolerance)


def test_overflow_is_refused():
    with pytest.raises(InputError, match="cannot be computed accurately"):
        UnbiasedMissingLoss(0.05)(torch.ones(2, 300), torch.full((300, 300), 2.0), 0.0)


@pytest.mark.parametrize(("degree", "scale"), [(8, 3.0), (16, 0.5), (40, 0.3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_high_degrees_survive_cancellation(degree, scale, dtype):
    z, A, nu = case(steps=3, scale=scale)
    A, nu, series = A.to(dtype), nu.to(dtype), references.softplus_series(degree)
    expected = references.cell_losses(references.subset_softplus, z, A, nu, 0.3, series=series)
    loss = UnbiasedMissingLoss(0.3, degree, "none")(z, A, nu)
    np.testing.assert_allclose(loss, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z, A, nu: UnbiasedMissingLoss(75), "fraction of events recorded"),
        (lambda z, A, nu: UnbiasedMissingLoss([0.5, 0.0]), "for node 1"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5, q=0), "q must be"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5, reduction="avg"), "reduction"),
        (lambda z, A, nu: UnbiasedMissingLoss([0.5, 0.5])(z, A, nu), "2 values"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5)(z.T, A, nu), "time before nodes"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5)(z / 2, A, nu), "whole counts"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5)(z / 0, A, nu), "whole counts"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5)(-z, A, nu), "whole counts"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5)(z, A, nu, p=2 * z), "from 0 .* to 1"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5)(z, A, nu, p=z / z), "from 0 .* to 1"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5)(z, A, nu, p=z[:, 0]), r"such as \(6, 1\)"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5, missing="rows"), "missing must be"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5)(z, A, z), "nu must have shape"),
        (lambda z, A, nu: UnbiasedMissingLoss(0.5)(z, A, nu, z), "mask must have shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(*case())


@pytest.mark.slow
def test_import_is_light():
    heavy = "{'polars', 'scipy', 'matplotlib', 'pytorch_lightning', 'yaml', 'pandas', 'sklearn'}"
    code = f"import sys, torchbar; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
