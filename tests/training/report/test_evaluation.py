"""The numbers in the report, each against a computation of its own."""

import re
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import torch

from benchmarks.worlds import world
from tests.simulation import chain, simulate
from torchbar import backtest, filter_events, fit_network, load_network
from torchbar.data.sources import as_events
from torchbar.fit import fit_and_assess as assess
from torchbar.options import Options
from training.report.binary import furthest_astray, verdict
from training.report.evaluation import sensitivity
from training.report.held_out import held_out
from training.runs.tables import interval_in_words


def scored(z, options):
    seen = options.observe(as_events(z))
    return held_out(seen, len(seen), assess(seen, options).network(), options)


def test_held_out_scores_come_from_fits_to_the_earlier_steps():
    z = simulate(chain(3, 2.0), -1.5, 2000, 0.6).double()
    found, past, later = scored(z, Options(0.6)), z[:1600], z[1600:]
    models = fit_network(past, 0.6), fit_network(past, 0.6, allowed=[])
    chances = [0.6 * filter_events(model, z, 0.6).predicted[1600:] for model in models]
    ours, theirs = (-torch.where(later > 0, each, 1 - each).log().sum(1) for each in chances)

    assert found.steps == 400 and found.network.score == pytest.approx(
        ours.mean().item() / 3, rel=2e-3
    )
    assert found.no_edges.gain == pytest.approx((theirs - ours).sum().item(), rel=0.02)
    constant = -torch.where(later > 0, past.mean(0), 1 - past.mean(0)).log()
    assert found.constant.gain == pytest.approx((constant.sum() - ours.sum()).item(), rel=0.02)
    np.testing.assert_allclose(found.expected, chances[0].flatten(), atol=1e-3)
    assert found.no_edges.error == pytest.approx((theirs - ours).std().item() * 20, rel=0.4)
    table = backtest(z, 0.6, 1600).filter(model="last value")
    assert found.last_value.score == pytest.approx(table["log_score"].mean())


@pytest.mark.parametrize("name", ["none", "shared slow", "daily"])
def test_the_held_out_fit_does_not_depend_on_the_future(name):
    z, other = (world(name, seed, nodes=8, edges=8, steps=6000)[1] for seed in (0, 1))
    other[:4801] = z[:4801]
    results = [scored(each, Options(0.7)).expected.view(1200, 8) for each in (z, other)]
    # The first two held-out steps follow the same past, so only the fit could tell them apart.
    np.testing.assert_allclose(results[0][:2], results[1][:2], rtol=1e-9)
    assert not torch.allclose(*results)


def test_a_background_alone_is_no_gain_over_no_network():
    drift = torch.sin(torch.arange(4000) / 200)[:, None].expand(-1, 5)
    z = simulate(torch.zeros(5, 5), -2.0, 4000, 0.8, offset=drift)
    found = scored(z, Options(0.8, strictness=2))
    assert not found.has_edges and found.no_edges.gain == 0 < found.constant.gain


def test_weights_at_other_p_come_by_the_same_route_as_those_reported():
    z = world("shared, as fast as influence", 0, nodes=12, edges=12, steps=8000)[1]
    found = assess(Options(0.7).observe(as_events(z)), Options(0.7))
    assert found.shared is not None
    again = found.varied(found.fitted.observations, found.fitted.options)
    np.testing.assert_allclose(again.network().A, found.network().A, atol=0.01)
    assert sensitivity(found, found.network()).tried == pytest.approx([0.35, 0.7, 1])
    assert sensitivity(found, found.network(), [0.6, 0.7]).tried == pytest.approx([0.6, 0.7])


def test_the_verdict_tells_a_misfit_from_noise_and_from_notes_on_the_file():
    network = fit_network(simulate(chain(2, 2.0), -1.5, 2000, 1), 1)
    network.warnings.append("A column was left out.")

    def judge(gain, misfits, partial=False):
        score = SimpleNamespace(gain=gain, error=1)
        return verdict(network, SimpleNamespace(no_edges=score, partial=partial), None, misfits)

    assert [judge(gain, True)[0] for gain in (-3, 0, 3)] == ["poor", "fair", "fair"]
    assert "leads at best" in judge(-3, True)[1] and "Do not rely" in judge(-3, False)[1]
    assert "does not fit" in judge(3, True)[1] and "file was read" in judge(3, False)[1]
    network.warnings.clear()
    assert "not shown" in judge(1, False)[1] and "Too few later steps" in judge(1, False, True)[1]


def test_chances_are_called_astray_if_far_off_and_beyond_noise():
    predicted, margin = np.array([0.01, 0.1, 0.5, 0.6]), np.array([0.001, 0.2, 0.01, 0.01])
    assert furthest_astray(predicted, np.array([0.01, 0.3, 0.55, 0.6]), margin) is None
    assert furthest_astray(predicted, np.array([0.02, 0.3, 0.3, 0.6]), margin) == (0.5, 0.3)


def table_after(heading, page):
    body = page.split(heading)[1].split("<tbody>")[1].split("</tbody>")[0]
    return [re.findall(r"<td.*?>(.*?)</td>", row, re.S) for row in body.split("<tr")[1:]]


def test_the_report_and_the_terminal_show_the_networks_numbers(run, write_config, capsys, tmp_path):
    folder = run(write_config(), report=True)
    page, network = (folder / "report.html").read_text(), load_network(folder)
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if " -> " in line]
    edges = network.edges(0.1).to_dicts()
    assert {(edge["source"], edge["target"]) for edge in edges} == {("a", "b"), ("b", "c")}
    for edge, row, line in zip(edges, table_after("<h2>Edges", page), lines, strict=False):
        weight, low, high = (f"{edge[name]:+.2f}" for name in ("weight", "low", "high"))
        ends = edge["source"], edge["target"]
        assert row == [*ends, "1", weight, f"{low} to {high}", "&lt; 0.0001", "yes", "yes"]
        assert line == [
            ends[0],
            "->",
            ends[1],
            "1",
            weight,
            low,
            "to",
            high,
            f"{edge['p_value']:.1e}",
        ]

    counts = dict(pl.read_csv(tmp_path / "log.csv")["who"].value_counts().rows())
    nodes = [
        [n, f"{counts[n]:,}", "0.8", f"{nu:+.2f}"] for n, nu in zip("abc", network.nu, strict=True)
    ]
    assert table_after("Every node", page) == nodes
    assert "fitted with p = 0.4, 0.8, 1." in page


def test_one_sided_intervals_are_put_in_words():
    limits = (2.0, np.inf), (-np.inf, -1.5)
    words = [interval_in_words({"low": low, "high": high}) for low, high in limits]
    assert words == ["above +2.00", "below -1.50"]


def test_tied_lags_count_once_and_links_between_nodes_come_first(run, write_config, capsys):
    A = torch.tensor([[-3.0, 0], [1.0, 0]]).repeat(1, 3)
    np.save("z.npy", z := simulate(A, -1.5, 6000, 1).numpy())
    data = {"time": None, "node": None, "bin_width": None, "path": "z.npy"}
    config = write_config(data, {"p": 1.0, "lags": 3, "lag_basis": 1, "strictness": 2})
    page, out = (run(config, report=True) / "report.html").read_text(), capsys.readouterr().out
    expected = [["0", "1", "1-3"], ["0", "0", "1-3"]]
    assert [row[:3] for row in table_after("<h2>Edges", page)] == expected
    assert [
        re.findall(r"[\d-]+(?= )", line)[:3] for line in out.splitlines() if "->" in line
    ] == expected
    assert "kept 2 edges" in page and "at all of these: 2." in page
    assert (
        "2 (1 from a node to itself)" in out and "noise</strong> (1 from a node to itself)" in page
    )

    score = scored(z, Options(1.0, lags=3, lag_basis=1, strictness=2)).no_edges
    shown = table_after("<h2>Held-out", page)[1][2].strip().split(" ± ")
    assert [*map(float, shown)] == pytest.approx([score.gain, score.error], abs=0.1)
