"""The command on logs whose rates move, or whose recording changes."""

import re

import numpy as np
import polars as pl
import pytest
import torch

from benchmarks.common import quiet_fit
from benchmarks.recording import traced_case
from tests.simulation import chain, simulate
from torchbar import load_network, thin
from torchbar.binary.phases import Fit, Phase
from torchbar.binary.solver.problem import Problem
from torchbar.data.sources import as_events
from torchbar.fit import fit_and_assess
from torchbar.options import Options
from training import predict
from training.report.exhibits import coincidences_of, course_of

HIDDEN = torch.tensor(np.repeat(np.random.default_rng(0).normal(size=20), 300))[:, None].expand(
    -1, 4
)
RASTER = {"time": None, "node": None, "bin_width": None, "path": "z.npy"}


@pytest.fixture
def drifting(tmp_path):
    np.save(tmp_path / "z.npy", z := simulate(chain(4), -2.0, 6000, 0.8, offset=HIDDEN).numpy())
    return z


@pytest.mark.slow
def test_it_streams_and_resumes_in_any_round(run, write_config, drifting):
    expected, config = quiet_fit(drifting, 0.8), write_config(RASTER | {"window": 2500})
    folder = run(config, "--trainer.max_epochs", 7)
    for epochs in (12, 13, 22, -1):
        folder = run(
            config,
            "--trainer.max_epochs",
            epochs,
            "--ckpt_path",
            folder / "checkpoints" / "last.ckpt",
        )
    network = load_network(folder)
    assert network.converged and network.baseline().std(0).min() > 0.5
    np.testing.assert_allclose(network.A, expected.A, atol=0.01)
    np.testing.assert_allclose(network.baseline(), expected.baseline(), atol=0.01)


@pytest.mark.parametrize(("background", "grade"), [("auto", "good"), (None, "poor")])
def test_the_report_opens_with_a_verdict(run, write_config, drifting, background, grade):
    page = (
        run(write_config(RASTER, {"background": background}), report=True) / "report.html"
    ).read_text()
    assert f'</h1>\n<p class="verdict {grade}">' in page
    assert ("The fit learned that background" in page) == (background == "auto")
    assert ('<p class="warning poor">The placebo' in page) == (background is None)
    assert ("expect a larger one" in page) == (background is None)


def test_the_pictures_show_the_data(drifting):
    found = fit_and_assess(Options(0.8).observe(as_events(drifting)), Options(0.8))
    course = course_of(found.fitted)
    np.testing.assert_allclose(course.events, drifting.reshape(250, -1).sum(1) / 24 / 0.8)
    assert np.corrcoef(course.offsets[:, 0], HIDDEN[12::24, 0])[0, 1] > 0.9
    assert np.corrcoef(course.baseline, course.events)[0, 1] > 0.85

    curve = coincidences_of(found.fitted, found.network(), 0.1)[0]
    source, target = (drifting[:, int(node)] for node in curve.name.split(" → "))
    lead, lag = np.searchsorted(curve.edges, [-1, 1]) - 1
    assert curve.seen[[lead, lag]] == pytest.approx(
        [source[1:] @ target[:-1], source[:-1] @ target[1:]]
    )
    assert curve.seen[lag] > 1.25 * curve.expected[lag]
    assert curve.seen[lead] == pytest.approx(curve.expected[lead], rel=0.2)


def test_the_terminal_lists_findings_only(run, write_config, tmp_path, capsys):
    np.save(tmp_path / "z.npy", (torch.rand(2000, 6) < 0.2).numpy())
    network = load_network(run(write_config(RASTER, {"penalty": "l1", "lam": 0.001})))
    out = capsys.readouterr().out
    assert out.count(" -> ") == len(network.edges(0.1)) < 3 < len(network.edges())


def test_the_network_is_saved_before_it_is_tested(run, write_config, monkeypatch):
    monkeypatch.setattr("torchbar.binary.assessment.assess", lambda fit: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(write_config())
    network = load_network("lightning_logs/version_0")
    assert (
        network.A[1, 0] > 1
        and network.edges(0.1).is_empty()
        and "stopped before" in network.warnings[0]
    )


def test_rules_for_p_reach_the_fit_and_the_forecast(run, write_config, tmp_path):
    days = np.datetime64("1990-01-01") + np.arange(14_000)
    p = torch.tensor(np.where(np.is_busday(days), 0.9, 0.3))[:, None]
    z = thin(simulate(chain(2), -1.5, len(days), 1.0), p).numpy()
    pl.DataFrame({"day": days, "a": z[:, 0], "b": z[:, 1]}).write_csv(tmp_path / "days.csv")
    rules = [{"p": 0.9}, {"p": 0.3, "weekdays": ["Saturday", "Sunday"]}]
    folder = run(write_config(RASTER | {"path": "days.csv"}, {"p": rules}), report=True)
    np.testing.assert_allclose(load_network(folder).baseline(), -1.5, atol=0.1)
    predict.main(["--run", str(folder), "--horizon", "7", "--missed", "0"])
    table = pl.read_csv(folder / "predictions.csv").filter(node="a")
    np.testing.assert_allclose(
        table["probability_recorded_event"] / table["probability_true_event"], [0.9] * 5 + [0.3] * 2
    )


@pytest.mark.slow
def test_p_is_estimated_or_refused(run, write_config, tmp_path, capsys):
    np.save(tmp_path / "z.npy", traced_case(200, 0.6).bool().numpy())
    folder = run(write_config(RASTER, {"p": "estimate"}))
    shown = float(re.search(r"Estimated p: ([\d.]+),", capsys.readouterr().out)[1])
    assert (
        load_network(folder).p[0].item() == pytest.approx(shown, abs=0.006)
        and abs(shown - 0.6) < 0.08
    )
    page = (run(write_config(RASTER, {"p": 0.95}), report=True) / "report.html").read_text()
    assert f"They point to p = {shown:.2f}" in page and "is not compatible" in page

    np.save(tmp_path / "z.npy", (torch.rand(2000, 4) < 0.2).numpy())
    with pytest.raises(SystemExit, match="cannot be estimated"):
        run(write_config(RASTER, {"p": "estimate"}))


def test_a_penalty_that_hides_edges_is_not_called_noise(run, write_config, capsys):
    folder = run(write_config(model={"lam": 1.0}), report=True)
    shown, page = capsys.readouterr(), (folder / "report.html").read_text()
    assert "No edge stands out" not in shown.out and shown.err.count("holds at zero 2") == 1
    assert "the penalty has removed clear edges" in page and "weak edges need more" not in page
    assert "holds at zero 2" in load_network(folder).warnings[-1]


@pytest.mark.slow
def test_a_run_with_a_copy_resumes_in_every_phase(run, write_config, drifting, tmp_path):
    np.save(tmp_path / "z.npy", z := np.c_[drifting, drifting[:, 0]][:2500])
    options, config = Options(0.8), write_config(RASTER)
    fit, ends = Fit(Problem(options.observe(as_events(z)), options)), {}
    while not fit.stopped:
        fit.step()
        ends[fit.phase] = fit.passes
    assert (
        set(ends) == set(Phase) - {Phase.WINDOWS, Phase.EARLY_LOOK}
        and fit.problem.originals[4] == 0
    )
    resume = ()
    for passes in sorted(ends.values()):
        folder = run(config, "--trainer.max_epochs", passes, *resume)
        resume = "--ckpt_path", folder / "checkpoints" / "last.ckpt"
    network = load_network(folder)
    assert network.converged and any("copies" in message for message in network.warnings)
    np.testing.assert_allclose(network.A, quiet_fit(z, 0.8).A, atol=0.01)
