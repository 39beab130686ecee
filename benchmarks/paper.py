"""Reproduce the experiments of Mark, Raskutti and Willett, each as a plot and a table."""

import argparse
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from torch import Tensor
from tqdm import tqdm

from torchbar import InputError, filter_events, read_events, thin

from .common import DATA, data_or_skip, dense_case, error, markdown, paper_fit, quiet_fit, seeded

Curves = dict[str, np.ndarray]  # (settings, trials) for each method
STEPS = (500, 1000, 2000, 4000, 8000)
CHICAGO_LAM = 0.003


def gather(
    measure: Callable[..., dict[str, float]], settings: Sequence[float], trials: int
) -> Curves:
    jobs = [(setting, seed) for setting in settings for seed in range(trials)]
    results = [measure(*job) for job in tqdm(jobs, leave=False)]
    return {name: np.reshape([r[name] for r in results], (-1, trials)) for name in results[0]}


def present(axes: Axes, curves: Curves, settings: Sequence[float], x: str, y: str) -> str:
    """Plot medians with standard deviations, as the paper does, and return them as a table."""
    cells = []
    for name, values in curves.items():
        middle, spread = np.median(values, axis=1), values.std(axis=1, ddof=1)
        axes.errorbar(settings, middle, spread, label=name, capsize=2, marker="o", markersize=3)
        pairs = zip(middle, spread, strict=True)
        cells.append(["refused" if math.isnan(m) else f"{m:.4g} ({s:.3g})" for m, s in pairs])
    axes.set(xlabel=x, ylabel=y, yscale="log" if y == "squared error" else "linear")
    if x == "T":
        axes.set_xscale("log")
        axes.set_xticks(settings, map(str, settings))
        axes.set_xticks([], minor=True)
    axes.legend(fontsize=8)
    return markdown([x, *curves], zip(settings, *cells, strict=True))


def error_against_steps(figure: Figure, trials: int, _: Path) -> str:
    def measure(p: float, steps: int, seed: int) -> dict[str, float]:
        truth, x = dense_case(steps, generator := seeded(10, steps, seed))
        z = thin(x, p, generator)
        fits = {
            "oracle": paper_fit(x, 1, "exact", nu=0),
            "proposed": paper_fit(z, p, nu=0),
            "naive": paper_fit(z, 1, "exact", nu=0),
            "naive, nu fitted": paper_fit(z, 1, "exact"),
            "default": quiet_fit(z, p),
        }
        return {name: error(network, truth) for name, network in fits.items()}

    tables = []
    for axes, p in zip(figure.subplots(1, 2, sharey=True), (0.6, 0.75), strict=True):
        axes.set_title(f"p = {p}")
        curves = gather(partial(measure, p), STEPS, trials)
        tables.append(f"p = {p}\n\n{present(axes, curves, STEPS, 'T', 'squared error')}")
    return "\n".join(tables)


def misjudged_p(figure: Figure, trials: int, _: Path) -> str:
    def measure(guess: float, seed: int) -> dict[str, float]:
        truth, x = dense_case(2000, generator := seeded(11, seed))
        z, errors = thin(x, 0.7, generator), {}
        fits = {
            "proposed": partial(paper_fit, nu=0),
            "proposed, nu fitted": paper_fit,
            "default": quiet_fit,
        }
        for name, fit in fits.items():
            try:
                errors[name] = error(fit(z, guess), truth)
            except InputError:  # a node is recorded more often than the guess allows
                errors[name] = math.nan
        return errors

    guesses = (0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9)
    return present(
        figure.subplots(), gather(measure, guesses, trials), guesses, "assumed p", "squared error"
    )


def truncation(figure: Figure, trials: int, _: Path) -> str:
    def measure(steps: int, seed: int) -> dict[str, float]:
        truth, x = dense_case(steps, generator := seeded(12, steps, seed), nodes=20)
        z = thin(x, 0.7, generator)
        fits = {"L_X": paper_fit(x, 1, "exact", nu=0)}
        fits |= {f"L_X^({q})": paper_fit(x, 1, q, nu=0) for q in (2, 4)}
        fits |= {f"L_Z^({q})": paper_fit(z, 0.7, q, nu=0) for q in (2, 4)}
        fits["default"] = quiet_fit(z, 0.7)
        return {name: error(network, truth) for name, network in fits.items()}

    return present(figure.subplots(), gather(measure, STEPS, trials), STEPS, "T", "squared error")


def chicago_weeks(path: Path) -> tuple[Tensor, int]:
    """The paper's raster, and the column of Austin."""
    events = read_events(path, "Date", "Community Area", "7d", "2001-01-01", "2018-08-06", top=9)
    return events.to_dense(), events.nodes.index("25")


def chicago_likelihood(figure: Figure, trials: int, path: Path) -> str:
    x, _ = chicago_weeks(path)

    def measure(guess: float, seed: int) -> dict[str, float]:
        z = thin(x, 0.75, seeded(13, seed))[:600]
        fits = {
            "complete data": paper_fit(x[:600], 1, "exact", lam=CHICAGO_LAM),
            "proposed": paper_fit(z, guess, lam=CHICAGO_LAM),
            "proposed, the paper's lam": paper_fit(z, guess),
            "no network": quiet_fit(z, guess, allowed=[]),
            "default": quiet_fit(z, guess),
        }
        return {name: network.process.log_prob(x[599:]).item() for name, network in fits.items()}

    guesses = (0.5, 0.6, 0.65, 0.7, 0.75, 0.8, 0.9, 1.0)
    curves = gather(measure, guesses, trials)
    return present(
        figure.subplots(), curves, guesses, "assumed p", "log-likelihood of the test weeks"
    )


def chicago_filter(figure: Figure, trials: int, path: Path) -> str:
    x, austin = chicago_weeks(path)
    smooth = partial(gaussian_filter1d, sigma=4)
    top, bottom = figure.subplots(2, sharex=True)
    truth, found = smooth(x[600:, austin].numpy()), {}
    for seed in tqdm(range(trials), leave=False):
        z = thin(x, 0.75, seeded(13, seed))
        fits = {
            "proposed": paper_fit(z[:600], 0.75, lam=CHICAGO_LAM),
            "naive": paper_fit(z[:600], 1, lam=CHICAGO_LAM),
            "default": quiet_fit(z[:600], 0.75),
        }
        for name, network in fits.items():
            predicted = filter_events(network, z, network.p).predicted[600:]
            curve = smooth(predicted[:, austin].numpy()) / (0.75 if name == "naive" else 1)
            agreement = np.corrcoef(curve, truth)[0, 1] if curve.std() > 1e-9 else 0
            found.setdefault(name, []).append([predicted.sum().item(), curve.std(), agreement])
            if seed == 0:
                top.plot(curve, label="naive / 0.75" if name == "naive" else name)
        if seed == 0:
            bottom.plot(truth, "k", label="true")
            bottom.plot(smooth(z[600:, austin].numpy()), "grey", label="recorded")
    top.set(ylabel="predicted chance", title="Austin, smoothed, first thinning")
    bottom.set(xlabel="test week", ylabel="weeks with a homicide")
    top.legend(fontsize=8)
    bottom.legend(fontsize=8)

    rows = [
        [
            name,
            *(
                f"{m:.3g} ({s:.2g})"
                for m, s in zip(np.median(v, 0), np.std(v, 0, ddof=1), strict=True)
            ),
        ]
        for name, v in found.items()
    ]
    header = [
        "fit",
        "events expected",
        "swing of the Austin curve",
        "its correlation with the truth",
    ]
    return markdown(header, [*rows, ["actual", int(x[600:].sum()), truth.std().item(), 1]])


EXPERIMENTS = {
    "error": (error_against_steps, 50),
    "misjudged": (misjudged_p, 50),
    "truncation": (truncation, 30),
    "chicago-likelihood": (chicago_likelihood, 20),
    "chicago-filter": (chicago_filter, 20),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", nargs="?", choices=list(EXPERIMENTS), help="All by default.")
    parser.add_argument("--trials", type=int, help="By default the paper's, or 20 thinnings.")
    parser.add_argument("--chicago", type=Path, default=DATA / "chicago" / "homicides.csv")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    for name in [arguments.experiment] if arguments.experiment else EXPERIMENTS:
        if "chicago" in name and not data_or_skip(arguments.chicago.parent, arguments.chicago.name):
            continue
        print(f"## {name}: median (standard deviation)\n")
        experiment, trials = EXPERIMENTS[name]
        figure = Figure(figsize=(8, 4.2), layout="constrained")
        table = experiment(figure, arguments.trials or trials, arguments.chicago)
        figure.savefig(arguments.output / f"{name}.png", dpi=100)
        (arguments.output / f"{name}.md").write_text(table)
        print(table, flush=True)


if __name__ == "__main__":
    main()
