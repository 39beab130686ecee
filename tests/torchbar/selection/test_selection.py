import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tests.simulation import chain, simulate
from torchbar import InputError, UnbiasedMissingLoss, fit_network, fit_path, sweep_p
from torchbar.estimator import NetworkEstimator
from torchbar.selection.sweep import compare_guesses


def test_the_path_scores_blocks_that_the_fit_did_not_see():
    z, levels = simulate(chain(3), -1.0, 2000, 0.8), [1.0, 0.01]
    path = fit_path(z, 0.8, levels, folds=2, penalty="l1", lam=1.0)
    first, second = z.chunk(2)
    for level, found in zip(levels, path.table["held_out_loss"], strict=True):
        fits = [fit_network(half, 0.8, penalty="l1", lam=level) for half in (first, second)]
        losses = [
            UnbiasedMissingLoss(0.8)(z, f.A, f.nu)
            for z, f in zip((second, first), fits, strict=True)
        ]
        assert found == pytest.approx(np.mean(losses), abs=1e-6)
    assert path.best is path.networks[1] and path.table["edges"][0] == 0


def test_the_sweep_shows_what_holds():
    z = simulate(chain(3), -1.5, 8000, 0.7)
    table = sweep_p(z, [0.5, 0.7, 0.9], fdr=0.01)
    assert set(table.filter("holds").select("source", "target").rows()) == {("0", "1"), ("1", "2")}
    weights = table.filter(source="0", target="1")["weight"]
    assert weights.is_sorted(descending=True) and weights[1] == fit_network(z, 0.7).A[1, 0]
    assert sweep_p(torch.rand(300, 2) < 0.3, [0.8, 1], fdr=0.001).is_empty()
    with pytest.raises(InputError, match="Node '2' is recorded"):
        sweep_p(z, [0.1, 0.7])


def test_grid_search_finds_the_lag():
    z = simulate(chain(3, lags=2), -1.0, 3000, 0.8).numpy()
    search = GridSearchCV(
        clone(NetworkEstimator(0.8)), {"lags": [1, 2]}, cv=TimeSeriesSplit(3)
    ).fit(z)
    assert search.best_params_ == {"lags": 2}
    assert torch.equal(search.best_estimator_.network_.A, fit_network(z, 0.8, lags=2).A)


def test_an_edge_that_changes_sign_does_not_hold():
    fits = [fit_network(simulate(chain(2, weight), -1.0, 5000, 1.0), 1.0) for weight in (1.5, -1.5)]
    table = compare_guesses(fits, 0.001)
    assert table["reported"].to_list() == [True, True] and not table["holds"].any()
