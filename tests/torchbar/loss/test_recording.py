"""Counts, a p for each cell, and gaps."""

import numpy as np
import pytest
import torch

from tests import references
from tests.references import records
from torchbar import UnbiasedMissingLoss
from torchbar.loss import exact, waves
from torchbar.loss.cells import occupancy


def complete_loss(counts, A, nu, q):
    x, lags = torch.tensor(counts > 0).double(), A.shape[1] // len(A)
    y = torch.hstack([x[lags - lag : -lag] for lag in range(1, lags + 1)]) @ A.T + nu
    if q == "exact":
        return y.exp().log1p() - x[lags:] * y
    return sum(c * y**n for n, c in enumerate(references.softplus_series(q))) - x[lags:] * y


def parameters(nodes, lags=1):
    return [
        torch.randn(shape).double().requires_grad_() for shape in ((nodes, lags * nodes), nodes)
    ]


@pytest.mark.parametrize("reduction", ["none", "sum"])
@pytest.mark.parametrize(
    ("p", "lags"),
    [
        (0.5, 1),  # two events then estimate exactly 0
        ([0.6, 1.0], 2),
        (0.35, 1),  # negative estimates; unbiased up to 3 events a cell
        ([[0.9], [0.55], [0.7]], 2),
        ([[0.4, 0.8], [0.586, 0.5], [1.0, 0.7]], 1),
    ],
)
def test_mean_over_all_records_is_the_complete_loss(q, p, lags, reduction):
    counts, (A, nu) = np.array([[3, 1], [2, 2], [0, 2]]), parameters(2, lags)
    z, chances = records(counts, p)
    own, given = (0.1, np.array(p)) if np.ndim(p) == 2 else (p, None)
    loss, expected = UnbiasedMissingLoss(own, q, reduction), complete_loss(counts, A, nu, q)
    if reduction == "none":
        mean = torch.tensordot(chances, loss(z, A, nu, p=given), 1)
    else:  # a total has routes of its own, so hold it to the cells
        mean = loss(z[::7], A, nu, p=given)
        expected = UnbiasedMissingLoss(own, q, "none")(z[::7], A, nu, p=given).sum()
    found, wanted = ((x, *torch.autograd.grad(x.sum(), (A, nu))) for x in (mean, expected))
    torch.testing.assert_close(found, wanted, atol=1e-8, rtol=1e-9)


@pytest.mark.parametrize(
    ("p", "expected"),
    [
        (0.25, [0, 4, 1 - 9 / 2, 1, 1]),
        (0.05, [0, 20, 1 - 361 / 2, 1, 1]),
        (0.3, [0, 10 / 3, 1 - 49 / 9, 1 + 343 / 54, 1]),
        (0.5, [0, 2, 0, 2, 0]),
        (1.0, [0, 1, 1, 1, 1]),
    ],
)
def test_large_counts_are_bounded_below_one_half(p, expected):
    counts = torch.tensor([0, 1, 2, 3, 10**6])
    np.testing.assert_allclose(occupancy(counts, torch.tensor(p, dtype=torch.float64)), expected)


def test_cells_that_are_lost_together_count_once(q):
    z, (A, nu) = torch.randint(4, (9, 3)), parameters(3)
    cells = UnbiasedMissingLoss(0.6, q, missing="cells")
    assert cells(z, A, nu) == UnbiasedMissingLoss(0.6, q)(z > 0, A, nu)
    torch.testing.assert_close(cells(z, A, nu, p=0.6), cells(z, A, nu))


@pytest.mark.parametrize("marked", ["z", "p"])
def test_a_gap_costs_only_the_cells_that_need_it(q, marked):
    counts, (A, nu) = np.array([[1, 1, 1], [1, 2, 1], [0, 1, 1]]), parameters(3)
    A.data[0, 2] = 0
    z, chances = records(counts, 0.6)
    z, p = z.double(), torch.full((3, 3), 0.6, dtype=torch.float64)
    z[:, 1, 2], p[1, 2] = (torch.nan, 0.6) if marked == "z" else (5, 0)
    given = p if marked == "p" else None
    cells = UnbiasedMissingLoss(0.6, q, "none")(z, A, nu, p=given)
    mean, counted = torch.tensordot(chances, cells, 1), torch.tensor([[1, 1, 0], [1, 0, 0]])
    torch.testing.assert_close(mean, complete_loss(counts, A, nu, q) * counted)

    # The zero weight learns, from just the steps that watched its source.
    found, wanted = (
        torch.autograd.grad(x, A)[0][0, 2].item()
        for x in (mean.sum(), complete_loss(counts, A, nu, q)[0, 0])
    )
    assert found == pytest.approx(wanted, abs=1e-8) and wanted != 0
    for reduction, divisor in {"sum": 1, "mean": 3 * len(z), "batchmean": len(z)}.items():
        value = UnbiasedMissingLoss(0.6, q, reduction)(z, A, nu, p=given)
        torch.testing.assert_close(value, cells.sum() / divisor)


def test_nothing_watched_or_nothing_recorded(q):
    A, nu = parameters(2)
    loss = UnbiasedMissingLoss(0.6, q)
    value = loss(torch.full((4, 2), torch.nan), A, nu)
    assert value == 0 and not torch.autograd.grad(value, A)[0].any()
    torch.testing.assert_close(
        loss(torch.zeros(4, 2), A, nu, p=0.3), loss(torch.zeros(4, 2), A, nu)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("least_p", [0.3, 0.5])
def test_waves_in_blocks_equal_subsets_for_strong_weights(monkeypatch, dtype, least_p):
    z, p = torch.randint(4, (40, 6)), least_p + (1 - least_p) * torch.rand(40, 6)
    A, nu = (3 * torch.randn(shape, dtype=dtype) for shape in ((6, 6), (39, 6)))
    monkeypatch.setattr(waves, "ENTRIES_A_BLOCK", 500)
    results, upstream = [], torch.rand(39, 6, dtype=dtype)
    for subsets in (True, False):
        monkeypatch.setattr(exact, "subsets_suit", lambda *_, answer=subsets: answer)
        cells, pull = torch.func.vjp(
            lambda A, nu: UnbiasedMissingLoss(1, reduction="none")(z, A, nu, p=p), A, nu
        )
        results.append((cells, *pull(upstream)))
    tolerance = 1e-8 if dtype == torch.float64 else 2e-4
    torch.testing.assert_close(*results, atol=tolerance, rtol=tolerance)
