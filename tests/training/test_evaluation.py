"""The numbers in the report, each against a computation of its own."""

import re

import numpy as np
import polars as pl
import pytest
import torch

from tests.simulation import chain, simulate
from torchbar import filter_events, fit_network, load_network
from torchbar.data.sources import as_events
from torchbar.fit import assess
from torchbar.solver.options import Options
from training.evaluation import held_out
from training.tables import interval_in_words


def test_held_out_scores_come_from_fits_to_the_earlier_steps():
    z = simulate(chain(3, 2.0), -1.5, 2000, 0.6).double()
    seen = Options(0.6).observe(as_events(z))
    found = held_out(seen, assess(seen, Options(0.6)))

    past, later = z[:1600], z[1600:]
    ours = fit_network(past, 0.6)
    naive = fit_network(past, 1.0, allowed=ours.A != 0, lam=0)
    models = fit_network(past, 0.6, allowed=[]), ours, naive
    results = [filter_events(model, z, model.p) for model in models]
    chances = torch.stack([result.predicted[1600:] for result in results])
    recorded = torch.stack([result.step_log_likelihood[1600:].mean() for result in results])
    true = (later / 0.6 * chances.logit() + (-chances).log1p()).sum(2).mean(1)
    expected = [recorded - recorded[0], true - true[0], chances.sum((1, 2))]
    for name, values in zip(
        ("recorded_gain", "true_gain", "expected_events"), expected, strict=True
    ):
        np.testing.assert_allclose([getattr(s, name) for s in found.scores], values, rtol=2e-3)
    assert found.steps == 400 and found.estimated_events == pytest.approx(later.sum() / 0.6)
    np.testing.assert_allclose(found.chances, 0.6 * chances[1].flatten(), atol=1e-3)

    gains = (results[1].step_log_likelihood - results[0].step_log_likelihood)[1600:]
    assert found.scores[1].recorded_error == pytest.approx(gains.std().item() / 20, rel=0.4)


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
    assert "fitted with p = 0.64, 0.8, 0.96." in page


def test_one_sided_intervals_are_put_in_words():
    limits = (2.0, np.inf), (-np.inf, -1.5)
    words = [interval_in_words({"low": low, "high": high}) for low, high in limits]
    assert words == ["above +2.00", "below -1.50"]
