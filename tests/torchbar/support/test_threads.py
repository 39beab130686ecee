"""The suite runs on one thread, so this is where work is shared."""

import pytest
import torch

from benchmarks.common import rare_case, seeded
from torchbar import fit_network, thin
from torchbar.support import threads


@pytest.mark.parametrize("nu", [-5, -2.5])
@pytest.mark.parametrize("options", [{}, {"lags": 3, "lag_basis": "auto"}, {"family": "counts"}])
def test_threads_do_not_change_a_fit(nu, options, monkeypatch):
    z = thin(rare_case(8000, seeded(0), 10, nu)[1], 0.8, seeded(1))
    alone = fit_network(z, 0.8, **options)
    expected = alone.A, alone.p_values
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(threads, "THREADED_FROM", 0)
    shared = fit_network(z, 0.8, **options)
    torch.testing.assert_close((shared.A, shared.p_values), expected, equal_nan=True)
