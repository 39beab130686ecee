import pytest
import torch

from benchmarks.recording import crowded_ring, traced_case
from tests.simulation import chain, simulate
from torchbar import InputError, TorchbarWarning, estimate_p


@pytest.mark.filterwarnings("error::torchbar.TorchbarWarning")
@pytest.mark.parametrize("p", [0.5, 0.8, 1.0])
def test_p_is_found(p):
    found = estimate_p(traced_case(200, p))
    assert found.low <= p <= found.high < found.low + 0.25 and abs(found.p - p) < 0.08
    assert found.profile[:, 1].max() == 0 and found.profile[:, 1].min() < -10


@pytest.mark.parametrize(
    ("flaw", "reason"),
    [("a shared drive", "moves the rates"), ("a second lag", "longer than lags=1")],
)
def test_a_wrong_model_is_said(flaw, reason):
    with pytest.warns(TorchbarWarning, match=f"Do not trust.*{reason}"):
        estimate_p(traced_case(200, 0.8, flaw))


def test_noise_allows_all_that_the_rates_do():
    with pytest.warns(TorchbarWarning, match="says little"):
        found = estimate_p(torch.rand(20_000, 10) < 0.3)
    assert found.low == pytest.approx(0.3, abs=0.01) and found.high == 1
    with pytest.raises(InputError, match="takes none"):
        estimate_p(torch.ones(9, 2), p=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
@pytest.mark.parametrize("p", [0.4, 0.5])
def test_several_events_a_cell(p):
    found = [estimate_p(crowded_ring(seed, p)) for seed in range(4)]
    assert sum(each.low <= p <= each.high < 0.7 for each in found) >= 3


def test_a_p_too_low_for_such_cells_is_said():
    with pytest.warns(TorchbarWarning, match="cannot be corrected exactly"):
        estimate_p(crowded_ring(0, 0.3))


@pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
def test_a_copy_does_not_move_the_estimate():
    z = simulate(chain(5, 2.5), -2.5, 15_000, 0.7)
    assert estimate_p(torch.column_stack([z, z[:, 1]])).p == pytest.approx(
        estimate_p(z).p, abs=0.03
    )
