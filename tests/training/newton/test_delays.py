"""The phases that only some fits have, under the command."""

import re

import numpy as np
import polars as pl
import pytest
import torch

from benchmarks.worlds import on_and_off
from tests.simulation import simulate
from torchbar import load_network
from torchbar.binary import phases
from torchbar.binary.phases import Fit, Phase
from torchbar.binary.solver.problem import Problem
from torchbar.data.sources import as_events
from torchbar.fit import solve
from torchbar.options import Options
from training.report import binary

RASTER = {"path": "z.npy", "time": None, "node": None, "bin_width": None, "window": 5000}


def bursts(A, steps, size):
    shared = size * on_and_off(np.random.default_rng(0), steps, 8, 60)
    return simulate(A, -3.5, steps, 1, offset=torch.tensor(shared)[:, None].expand(-1, len(A)))


def passes_before_and_after(phase, z, options):
    fit = Fit(Problem(options.observe(as_events(z)), options))
    while fit.phase is not phase:
        assert not fit.stopped
        fit.step()
    return fit.passes, fit.passes + 2


@pytest.mark.slow
def test_windows_are_reported_and_resume_as_they_were(
    run, write_config, tmp_path, capsys, monkeypatch
):
    drawn, plot = [], binary.plot_coincidences
    monkeypatch.setattr(binary, "plot_coincidences", lambda *a: drawn.append(plot(*a)) or drawn[0])
    A = torch.zeros(3, 8, 3)
    A[1, 3:5, 0] = 2.0
    np.save(tmp_path / "z.npy", z := bursts(A.flatten(1), 30_000, 1.0).numpy())
    model = {"p": 0.9, "lags": 8, "lag_basis": "auto"}
    folder = run(config := write_config(RASTER, model), report=True)
    whole = solve(z, Options(**model))
    np.testing.assert_allclose(load_network(folder).A, whole.A, atol=1e-5)
    assert pl.read_csv(folder / "edges.csv").row(0)[:4] == (0, 1, 4, 2)
    assert re.search(r"0 -> 1 +4-5 +\+[12]\.", capsys.readouterr().out)
    page = (folder / "report.html").read_text()
    assert '<td>0</td><td>1</td><td class="n">4-5</td>' in page and "one window of lags" in page
    assert "predicts better than no network" in page and "same sign, at all of these: 1" in page
    shaded = drawn[0].axes[0].patches[0]
    assert (shaded.get_x(), shaded.get_width()) == (3.5, 2)

    for passes in passes_before_and_after(Phase.WINDOWS, z, Options(**model)):
        cut = run(config, "--trainer.max_epochs", passes)
        resumed = run(config, "--ckpt_path", cut / "checkpoints" / "last.ckpt")
        np.testing.assert_allclose(load_network(resumed).A, whole.A, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchbar.TorchbarWarning")
def test_large_rows_stop_filling_under_shared_input(run, write_config, tmp_path, monkeypatch):
    A = torch.zeros(14, 6, 14)
    A[1, 3:, 0] = 1.5
    np.save(tmp_path / "z.npy", z := bursts(A.flatten(1), 40_000, 3.0).numpy())
    options = Options(1.0, lags=6, lag_basis=2)
    filled = Fit(Problem(options.observe(as_events(z)), options)).run()
    monkeypatch.setattr(phases, "EARLY_CHECK_SIZE", 0)
    stopped = Fit(filled.problem).run()
    assert stopped.finished and not filled.looked
    assert stopped.solver.rows.features.shape[1] <= 12 < filled.solver.rows.features.shape[1]
    whole = solve(z, options)
    assert whole.edges(0.05).row(0)[:2] == ("0", "1")

    config = write_config(RASTER | {"window": None}, {"p": 1.0, "lags": 6, "lag_basis": 2})
    cut = run(
        config, "--trainer.max_epochs", passes_before_and_after(Phase.EARLY_LOOK, z, options)[1]
    )
    resumed = run(config, "--ckpt_path", cut / "checkpoints" / "last.ckpt")
    np.testing.assert_allclose(load_network(resumed).A, whole.A, atol=1e-5)
