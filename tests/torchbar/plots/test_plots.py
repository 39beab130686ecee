import io
import warnings

import numpy as np
import pytest
import torch
from matplotlib import font_manager
from matplotlib.colors import to_hex
from matplotlib.patches import FancyArrowPatch

from tests.simulation import chain, simulate
from torchbar import InputError, TorchbarWarning, fit_network, plots, sweep_p
from torchbar.plots import plot_graph, plot_heat_map
from torchbar.plots.style import LOWERS, RAISES

Z = simulate(torch.tensor([[0, 0, 0], [2.0, 0, 0], [0, -1.5, 0]]), -1.0, 6000, 0.8)


@pytest.fixture
def network():
    return fit_network(Z, 0.8, strictness=2)


def test_arrows_run_from_source_to_target_in_the_colour_of_their_sign(network):
    figure = plots.plot_graph(network)
    figure.draw_without_rendering()
    axes = figure.axes[0]

    def nearest(point):
        return min(axes.texts, key=lambda t: np.hypot(*(t.get_position() - point))).get_text()

    arrows = set()
    for arrow in (patch for patch in axes.patches if isinstance(patch, FancyArrowPatch)):
        tail, *_, head, _ = arrow.get_path().vertices
        arrows.add((nearest(tail), nearest(head), to_hex(arrow.get_edgecolor())))
    assert arrows == {("0", "1", RAISES), ("1", "2", LOWERS)}


def test_bars_are_the_intervals_of_the_edges_that_they_name(network):
    axes, (low, high) = plots.plot_intervals(network).axes[0], network.intervals()
    assert [label.get_text() for label in axes.get_yticklabels()] == ["0 → 1", "1 → 2"]
    bars, dots = axes.collections
    expected = [[(low[j + 1, j], j), (high[j + 1, j], j)] for j in range(2)]
    np.testing.assert_allclose(bars.get_segments(), expected)
    np.testing.assert_allclose(dots.get_offsets()[:, 0], network.A.diagonal(-1))


def test_the_sweep_draws_each_weight_at_its_p():
    figure = plots.plot_sweep(sweep_p(Z, [0.8, 1.0], strictness=2))
    assert figure.legends[0].get_texts()[0].get_text() == " 0 → 1"
    expected = [(p, fit_network(Z, p, strictness=2).A[1, 0]) for p in (0.8, 1.0)]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), expected)


def test_calibration_has_chances_across_and_frequencies_up():
    chances, outcomes = np.repeat([0.1, 0.5], 100), np.arange(200) % 5 < np.repeat([1, 4], 100)
    points = plots.plot_calibration(chances, outcomes).axes[0].containers[0][0].get_xydata()
    np.testing.assert_allclose(points, [(0.1, 0.2), (0.5, 0.8)])


def test_names_in_other_scripts_get_a_font_that_has_them(network):
    cjk = any("CJK" in font.name for font in font_manager.fontManager.ttflist)
    # The last is only in the STIX fonts, which come with matplotlib.
    network.nodes = ["東京" if cjk else "a", "b", "\u2a0c\u29bf\u2a53"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for plot in (plots.plot_graph, plots.plot_heat_map, plots.plot_intervals):
            assert plot(network).savefig(io.BytesIO()) is None


def test_a_letter_that_no_font_has_is_warned_of(network, monkeypatch):
    monkeypatch.setattr(
        font_manager.fontManager,
        "ttflist",
        [font for font in font_manager.fontManager.ttflist if "DejaVu" in font.name],
    )
    network.nodes = ["京都", "b", "c"]
    with pytest.warns(TorchbarWarning, match="No installed font has '京'"):
        plots.plot_heat_map(network)


def test_the_heat_map_shows_each_pairs_strongest_lag():
    network = fit_network(simulate(chain(2, -1.5, lags=2), -1.0, 4000, 1.0), 1.0, lags=2)
    shown = plots.plot_heat_map(network).axes[0].images[0].get_array()
    assert shown[1, 0] == network.A[1, 2] < -1


def test_links_between_nodes_are_drawn_before_loops_and_tied_lags_once():
    z = simulate(torch.tensor([[-3.0, 0], [1.0, 0]]).repeat(1, 2), -1.5, 6000, 1)
    options = {"lags": 2, "lag_basis": 1, "strictness": 2}
    network, names = fit_network(z, 1, **options), ["0 → 1 (lags 1-2)", "0 → 0 (lags 1-2)"]
    labels = plots.plot_intervals(network).axes[0].get_yticklabels()
    legend = plots.plot_sweep(sweep_p(z, [0.9, 1.0], **options)).legends[0].get_texts()
    assert [[text.get_text().strip() for text in each] for each in (labels, legend)] == [names] * 2
    (only,) = plots.plot_graph(network, most=1).axes[0].patches
    assert isinstance(only, FancyArrowPatch)
    assert plots.plot_heat_map(network).axes[0].images[0].norm.vmax == network.A[1, 0]


def test_a_plain_matrix_is_drawn_with_its_strongest_lag():
    A = torch.tensor([[0, 0.01, 0, 0], [0.5, 0, -2.0, 0]], requires_grad=True)
    axes = plot_heat_map(A, nodes=["a", "b"]).axes[0]
    assert axes.images[0].get_array().ravel().tolist() == pytest.approx([0, 0.01, -2, 0])
    assert [each.get_text() for each in axes.get_yticklabels()] == ["a", "b"]
    (arrow,) = plot_graph(A.tolist()).axes[0].patches
    assert [round(y) for _, y in arrow._posA_posB] == [1, -1]  # node 0 is at the top
    with pytest.raises(InputError, match="2 rows, but nodes has 1"):
        plot_graph(A, nodes=["a"])
