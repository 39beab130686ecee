"""Objects that a user has cut down, and arrays that a user changes after a fit."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.common import quiet_fit
from tests.simulation import chain, simulate
from torchbar import InputError, filter_events, forecast_totals, load_network, smooth_events
from torchbar.data.sources import as_events
from torchbar.events import select_nodes


@pytest.fixture(scope="module")
def fitted():
    drift = torch.sin(torch.arange(6000)[:, None] / 150 + torch.arange(6))
    events = as_events(simulate(chain(6), -2.0, 6000, 0.8, offset=drift))
    return events, quiet_fit(events, 0.8)


def cut(network, kept):
    nodes = [network.nodes[j] for j in kept]
    return replace(network, A=network.A[kept][:, kept], nu=network.nu[kept], nodes=nodes)


@pytest.mark.parametrize("kept", [[0, 1, 2], [5, 4, 3, 2, 1, 0]])
def test_nodes_that_are_cut_or_reordered_keep_their_own_background(fitted, kept):
    events, network = fitted
    part = cut(network, kept)
    assert torch.equal(part.baseline(), network.baseline()[:, kept])
    z = select_nodes(events, part.nodes)[:2000]
    whole = filter_events(network, events[:2000], 0.8).predicted[:, kept]
    assert (filter_events(part, z, 0.8).predicted - whole).abs().mean() < 0.02
    assert smooth_events(part, z, 0.8).shape == part.process.sample(2000).shape == z.shape


def test_a_reordered_network_is_saved_with_its_own_background(fitted, tmp_path):
    (turned := cut(fitted[1], [5, 4, 3, 2, 1, 0])).save(tmp_path)
    assert torch.equal(load_network(tmp_path).baseline(), fitted[1].baseline().flip(1))
    assert load_network(tmp_path).nodes == turned.nodes


def test_parts_that_disagree_are_named(fitted):
    events, network = fitted
    part = cut(network, [0, 1, 2])
    for change, message in (
        ({"nu": network.nu}, "its nu has 6"),
        ({"nodes": network.nodes}, "its nodes has 6"),
        ({"A": network.A[:3, :4]}, "A must have shape"),
        ({"nodes": ["a", "b", "c"]}, "fitted without 'a'"),
    ):
        with pytest.raises(InputError, match=message):
            forecast_totals(replace(part, **change), events.to_dense()[:50, :3], 0.8, 2)
    with pytest.raises(InputError, match="another shape"):
        part.edges()


@pytest.mark.parametrize("name", ["background_own", "background_loadings", "background_levels"])
def test_a_stored_background_of_the_wrong_size_is_refused(fitted, tmp_path, name):
    fitted[1].save(path := tmp_path / "network.npz")
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {name: arrays[name][:, :2]})
    with pytest.raises(InputError, match="damaged"):
        load_network(path)


def test_events_that_do_not_fit_their_shape_are_refused(fitted):
    events = fitted[0]
    for change in (
        {"nodes": events.nodes[:3]},
        {"num_steps": 100},
        {"cells": events.cells[::-1]},
        {"gaps": np.array([[6, 0, 5]])},
    ):
        with pytest.raises(InputError, match="does not fit its own"):
            quiet_fit(replace(events, **change), 0.8)


@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy])
def test_a_fit_keeps_none_of_the_callers_arrays(wrap):
    rain, p = np.random.default_rng(0).normal(size=(2000, 1)), np.full((2000, 1), 0.8)
    z = simulate(chain(2), -1.0, 2000, 0.8, offset=torch.tensor(rain).expand(-1, 2))
    network, twin = (quiet_fit(z, wrap(p), covariates=wrap(rain)) for _ in range(2))
    baseline, p_values = twin.baseline(), twin.p_values
    rain[:], p[:], z[:] = 0, 1, 0
    assert torch.equal(network.baseline(), baseline) and torch.equal(network.p_values, p_values)
