"""The commands on a weekly table of counts."""

import html
import re
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import torch
import yaml
from polars.testing import assert_frame_equal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.simulation import simulate_counts
from torchbar import InputError, fit_network, forecast_events, load_network, read_events
from torchbar.options import Options
from torchbar.plots import plot_shares
from training import inspect, predict
from training.newton.module import NetworkModule
from training.report.count_exhibits import course_by_source
from training.report.counts import verdict
from training.report.held_out import Rival
from training.report.words import cycles_in_words, duration, roughly, to_digits

NAMES = ["<b>x</b>", "b", "c"]
A = np.array([[0.4, 0, 0], [0.6, 0.3, 0.15], [0, 0.15, 0.3]])
TRUE, RECORDED = simulate_counts(A, [6.0, 2, 4], 900, 0.6, dispersion=0.1)
WEEKS = np.datetime64("2000-01-03") + 7 * np.arange(900)
TABLE = pl.DataFrame(RECORDED.long().numpy(), NAMES).with_columns(week=WEEKS)
MAP = [["b", "c"]]


@pytest.fixture
def config(tmp_path):
    TABLE.write_csv(tmp_path / "cases.csv")
    model = {"p": 0.6, "family": "counts", "neighbours": MAP}
    settings = {"data": {"path": "cases.csv", "time": "week"}, "model": model}
    (tmp_path / "cases.yaml").write_text(yaml.safe_dump(settings))
    return tmp_path / "cases.yaml"


@pytest.fixture(scope="module")
def network():
    return fit_network(read_events(TABLE, "week"), 0.6, family="counts", neighbours=MAP)


def test_a_run_tells_the_librarys_answer(run, config, network, capsys):
    folder = run(config, report=True)
    np.testing.assert_allclose(load_network(folder).A, network.A, atol=1e-9)
    assert_frame_equal(pl.read_csv(folder / "shares.csv"), network.shares())
    assert "loss/train" in EventAccumulator(str(folder)).Reload().Tags()["scalars"]

    source, printed = (folder / "report.html").read_text(), capsys.readouterr().out
    page = html.unescape(re.sub("<[^>]*>", "", source))
    assert "<b>x" not in source and "The links and the shares can be trusted" in page
    link = network.edges().filter(source=NAMES[0], target="b").row(0, named=True)
    words = "in <b>x</b> leads to {weight:#.2g} events ({low:#.2g} to {high:#.2g}) in b, about 1"
    assert words.format(**link) in page and "1 link between nodes" in page
    assert f"leads to {network.A[2, 1]:.2g} in each neighbour" in page and "b -> c" not in printed
    for text in (page, printed):
        assert "{:.2f} ({:.2f} to {:.2f})".format(*network.reproduction()) in text
        for row in network.shares().filter(node="all nodes").to_dicts():
            assert re.search(r"{share:.0%} .*\({low:.0%} to {high:.0%}\)".format(**row), text)
    assert (
        f"about {round(int(RECORDED.sum() / 0.6), -3):,} true events" in page
        and "It is low" not in page
    )

    cells, true = pl.read_csv(folder / "true_counts.csv"), TRUE.flatten().numpy()
    assert cells.row(4)[:3] == ("2000-01-10", "b", RECORDED[1, 1])
    assert 0.94 < ((cells["low"] <= true) & (cells["high"] >= true)).mean() < 0.99
    assert cells["true"].sum() == pytest.approx(true.sum(), rel=0.02)

    predict.main(["--run", str(folder), "--horizon", "2"])
    forecast = pl.read_csv(folder / "predictions.csv").filter(kind="forecast")
    wanted = forecast_events(network, read_events(TABLE, "week"), 0.6, 2).flatten()
    np.testing.assert_allclose(forecast["expected_true_events"], wanted, rtol=1e-4)
    np.testing.assert_allclose(forecast["expected_recorded_events"], 0.6 * wanted, rtol=1e-4)


@pytest.mark.slow
def test_resuming_ends_in_the_same_place_and_another_run_is_refused(run, config):
    flags = "--data.validation", 100, "--data.window", 150
    whole, short = run(config, *flags), run(config, *flags, "--trainer.max_epochs", 2)
    assert "did not converge in 2 passes" in load_network(short).warnings[0]
    for folder in (short, whole):
        last = folder / "checkpoints" / "last.ckpt"
        resumed = load_network(run(config, *flags, "--ckpt_path", last))
        assert torch.equal(resumed.A, load_network(whole).A)
    assert NetworkModule.load_from_checkpoint(last).process.A[1, 0] > 0.4
    losses = EventAccumulator(str(whole)).Reload().Scalars("loss/validation")
    assert losses[-1].value <= losses[0].value < 10

    with pytest.raises(SystemExit, match="other neighbours"):
        run(config, *flags, "--ckpt_path", last, "--model.neighbours", "null")
    with pytest.raises(SystemExit, match="family"):
        binary = "--model.neighbours", "null", "--model.family", "binary"
        run(config, *flags, "--ckpt_path", last, *binary)


def test_gradient_steps_keep_the_rates_positive_and_find_the_weights(run, config):
    settings = yaml.safe_load(config.read_text())
    model = {"class_path": "GradientModule", "init_args": {"p": 0.6, "family": "counts"}}
    config.write_text(yaml.safe_dump(settings | {"model": model, "trainer": {"max_epochs": 40}}))
    found = load_network(run(config, "--data.window", 30, "--data.batch_size", 10))
    assert found.A.min() == 0 and found.family.counted
    np.testing.assert_allclose(found.A, A, atol=0.15)


def test_the_course_is_the_models_mean_by_source(network):
    events, near = read_events(TABLE[:500], "week"), np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    course = course_by_source(network, Options(0.6).observe(events), near)
    z, lags = RECORDED[:500], network.lags
    driven = network.process(z).detach() - network.nu
    np.testing.assert_allclose(course.fitted[:3].sum(0)[lags:], driven, atol=1e-9)
    np.testing.assert_allclose(course.fitted[3], 0.6 * network.baseline()[:500])
    assert course.fitted[1, :, 0].max() == 0 < course.fitted[1, :, 1].mean()
    np.testing.assert_array_equal(course.recorded, z)


@pytest.mark.slow
def test_the_report_says_what_holds_over_a_range_of_p(run, config):
    folder = run(config, "--model.p_range", "[0.2,0.9]", report=True)
    page = " ".join(re.sub("<[^>]*>", " ", (folder / "report.html").read_text()).split())
    events = read_events(TABLE, "week")
    fits = [fit_network(events, p, family="counts", neighbours=MAP) for p in (0.2, 0.6, 0.9)]
    numbers, shares = np.array([x.reproduction() for x in fits]), [x.shares()[-4:] for x in fits]
    for fit, (number, _, _), table in zip(fits, numbers, shares, strict=True):
        assert (
            f"{fit.p[0]:.3g} {number:.2f} " + " ".join(f"{x:.0%}" for x in table["share"]) in page
        )
    outside = min(x["low"][-1] for x in shares), max(x["high"][-1] for x in shares)
    assert "{:.0%} to {:.0%} come from outside".format(*outside) in page
    assert f"number is {numbers.min():.2f} to {numbers.max():.2f}, and so below 1" in page
    totals = (roughly(RECORDED.sum().item() / p) for p in (0.9, 0.2))
    assert "There were {} to {} true".format(*totals) in page and "throughout: 1 of 1" in page
    assert "probably too low" not in page


def test_numbers_have_no_exponent_and_no_stray_point():
    assert roughly(103_035_053) == "100,000,000" and roughly(7.4) == "7"
    assert roughly(1584.0, recorded=1584) == "1,584" and roughly(1585, recorded=1584) == "1,600"
    numbers = 10.38, 1.02, 0.3, 0.00004, 0, 123
    assert [*map(to_digits, numbers)] == ["10", "1.0", "0.30", "0.000040", "0.0", "120"]
    events = read_events({"t": [0], "who": ["a"]}, "t", "who", 60)
    assert duration(1440.3, events).startswith("86,400 (")


@pytest.mark.slow
def test_a_p_at_which_a_cascade_has_no_beginning_is_called_too_low(run, config, tmp_path):
    star = np.outer([0, 2.0, 2.0], [1, 0, 0])
    recorded = simulate_counts(star, [0.02, 0.001, 0.001], 20_000, 1.0)[1]
    pl.DataFrame(recorded.long().numpy(), NAMES).with_row_index("week").write_csv("cases.csv")
    flags = "--model.neighbours", "null", "--model.p", 1, "--model.p_range", "[0.72,1]"
    page = (run(config, *flags, report=True) / "report.html").read_text()
    assert re.findall(r"At p = (\S+) no event comes from outside", page) == ["0.72"]


@pytest.mark.parametrize("p_range", ["[0.7,0.9]", "[0.5]", "[0,1]", "[0.5,2]", "[0.9,0.1]"])
def test_a_wrong_range_is_refused(run, config, p_range):
    with pytest.raises(SystemExit, match="p_range must be"):
        run(config, "--model.p_range", p_range)


def test_a_missing_p_is_explained(run, config):
    config.write_text(config.read_text().replace("p: 0.6", ""))
    with pytest.raises(SystemExit, match=r"p is missing.*survey"):
        run(config)
    with pytest.raises(InputError, match=r"p is missing.*second list"):
        fit_network(RECORDED)


def test_the_command_shows_any_pair(run, config, capsys):
    folder = run(config)
    inspect.main(["--run", str(folder), "--pair", "c", NAMES[0]])
    p_value = load_network(folder).p_values[0, 2]
    assert f"p-value {p_value:.2g}" in capsys.readouterr().out and (folder / "pair.png").exists()
    with pytest.raises(SystemExit, match="go together"):
        inspect.main(["--run", str(folder)])


def test_harmonics_are_one_cycle():
    frequencies = 2 * np.pi * np.r_[np.arange(1, 11) / 24, 1 / 10]
    assert cycles_in_words(frequencies, read_events(np.ones((5, 1)))) == ["24 steps", "10 steps"]


@pytest.mark.parametrize(
    ("gains", "grade"), [((9, 9), "good"), ((1, 9), "fair"), ((9, 1), "fair"), ((9, -9), "poor")]
)
def test_the_verdict_follows_the_held_out_scores(network, gains, grade):
    no_edges, constant = (Rival(1.0, gain, 1.0) for gain in gains)
    whole, part = (
        verdict(network, SimpleNamespace(no_edges=no_edges, constant=constant, partial=x), False)
        for x in (False, True)
    )
    assert whole[0] == grade and not ("every check" in whole[1] and "leads" in whole[1])
    assert "Too few later steps" in part[1] if grade == "fair" else part == whole


@pytest.mark.parametrize(
    ("width", "steps", "words"),
    [
        ("1d", 14, "2 weeks"),
        ("1d", 10, "10 days"),
        ("1s", 150, "2.5 minutes"),
        ("1d", 3.5, "3.5 days"),
        ("1mo", 1, "1 month"),
        ("7d", 52.18, "1 year"),
    ],
)
def test_delays_in_words(width, steps, words):
    events = read_events({"t": ["2024-01-01"], "who": ["a"]}, "t", "who", width)
    assert duration(steps, events) == words


def test_a_cascade_and_a_silent_node_are_explained(run, config, tmp_path, capsys):
    recorded = simulate_counts(1.5 * np.eye(3, k=-1), [3.0, 0.2, 0.2], 900, 0.6)[1]
    table = pl.DataFrame(recorded.long().numpy(), NAMES).with_columns(week=WEEKS, silent=0)
    table.write_csv(tmp_path / "cases.csv")
    folder = run(config, "--model.neighbours", "null", report=True)
    page = (folder / "report.html").read_text()
    assert all("It is low because" in text for text in (page, capsys.readouterr().out))
    assert "%" not in page.split("<td>silent</td>")[1].split("</tr>")[0]
    outside = plot_shares(load_network(folder)).axes[0].containers[-1]
    assert outside[1].get_width() > 0.8 and outside[-1].get_width() == 0


def test_a_single_series_has_no_heat_map_and_a_changing_p_is_called_a_mean(run, config, tmp_path):
    TABLE.select("week", "c").write_csv(tmp_path / "cases.csv")
    flags = "--model.neighbours", "null", "--model.p", "[{p: 0.5}, {p: 0.7, start: 2008-01-07}]"
    page = (run(config, *flags, report=True) / "report.html").read_text()
    assert "Delays" in page and "heat map" not in page
    assert ">Mean p</th>" in page and "stand out, 1 in all" in page
