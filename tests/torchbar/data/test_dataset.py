import tracemalloc

import numpy as np
import pytest
import torch

from torchbar import (
    Events,
    EventWindows,
    InputError,
    TorchbarWarning,
    UnbiasedCountLoss,
    UnbiasedMissingLoss,
)
from torchbar.events import from_raster, join_trials


@pytest.fixture
def trials():
    rasters = [torch.poisson(torch.full((steps, 3), 0.4)).double() for steps in (41, 1, 17, 2, 30)]
    rasters[0][5:9, 1] = torch.nan
    return rasters


def joined(trials):
    return join_trials([from_raster(z, counts=True) for z in trials])


def scored_steps(batches):
    return [step for batch in batches for step in batch.steps[batch.scored].tolist()]


@pytest.mark.parametrize(("length", "history"), [(1, 2), (7, 2), (5, 6), (500, 2)])
@pytest.mark.parametrize("ranks", [1, 3, 7])
def test_every_transition_counts_once(trials, length, history, ranks):
    known, A = torch.randn(91, 2), torch.randn(3, 6).double() / 3
    windows = EventWindows(joined(trials), length, history, covariates=known)
    shares = [[*windows.loader(4, rank=rank, world_size=ranks)] for rank in range(ranks)]
    batches = [batch for share in shares for batch in share]
    assert {len(share) for share in shares} == {len(windows.loader(4, rank=0, world_size=ranks))}
    assert sorted(scored_steps(batches)) == [*range(91)]

    loss = UnbiasedMissingLoss(0.7, 2, "sum")
    total = sum(loss(batch.z, A, -1.0, batch.scored[:, 2:]) for batch in batches)
    torch.testing.assert_close(total, sum(loss(z, A, -1.0) for z in trials if len(z) > 2))
    for batch in batches:
        assert torch.equal(batch.covariates[batch.mask], known[batch.steps[batch.mask]])


def test_epochs_differ_and_workers_and_resuming_change_nothing(trials):
    windows = EventWindows(joined(trials), 3, span=slice(10, 80))
    loader, resumed = windows.loader(4), windows.loader(4, num_workers=2)
    first, second = scored_steps(loader), scored_steps(loader)
    assert first != second and sorted(first) == sorted(second) == [*range(10, 80)]
    assert scored_steps(windows.loader(4, shuffle=False)) == scored_steps(windows) == sorted(first)

    loader.set_epoch(1)
    batches = iter(loader)
    begun = scored_steps([next(batches), next(batches)])
    resumed.load_state_dict(loader.state_dict())
    assert begun + scored_steps(resumed) == second


def test_any_window_is_as_likely_to_come_first():
    loader = EventWindows(torch.zeros(10, 1), 1, 0).loader(10)
    firsts = [next(iter(loader)).steps[0, 0] for _ in range(300)]
    assert np.bincount(firsts, minlength=10).min() > 15


def test_memory_does_not_grow_with_the_steps():
    events = Events(np.arange(0, 2 * 10**12, 10**9), 10**12, ["a", "b"])
    tracemalloc.start()
    batch = next(iter(EventWindows(events).loader(8)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert batch.z.shape == (8, 65, 2) and peak < 10**6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z: EventWindows(z, 0), "length must be"),
        (lambda z: EventWindows(z, span=slice(20, None)), "span must be"),
        (lambda z: EventWindows(z, covariates=z[:5]), "one row a step"),
        (lambda z: EventWindows(z).loader(rank=1), "both rank and world_size"),
        (lambda z: EventWindows(z).loader(rank=2, world_size=2), "world_size must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(torch.zeros(9, 2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("loss", [UnbiasedMissingLoss, UnbiasedCountLoss])
def test_the_losses_warn_of_a_history_shorter_than_the_lags(loss):
    z, A, nu = torch.rand(200, 2) < 0.3, torch.full((2, 6), 0.1), torch.ones(2)

    def total(history):
        batches = EventWindows(z, 16, history).loader(4)
        return sum(loss(0.7, reduction="sum")(b.z, A, nu, b.scored[:, 3:]) for b in batches).item()

    whole = loss(0.7, reduction="sum")(z, A, nu).item()
    assert total(3) == pytest.approx(whole, 1e-4) and total(5) == pytest.approx(whole, 1e-4)
    for history in (1, 2):
        with pytest.warns(TorchbarWarning, match="history=3"):
            assert total(history) != pytest.approx(whole, 1e-4)
