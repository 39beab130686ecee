"""The short report on a run of gradient steps: its curves, and how well it predicts."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchbar import InputError
from torchbar.checks import shortened
from torchbar.fit import fit_observed
from torchbar.plots import plot_graph, plot_heat_map
from torchbar.plots.calibration import in_groups, plot_groups
from torchbar.plots.style import LOWERS, NEUTRAL, RAISES, new_figure
from torchbar.support.progress import phase

from ..gradient import GradientModule, WindowData
from ..gradient.course import VALIDATION, Course
from ..gradient.forecaster import TrainedForecaster
from ..gradient.frame import rival_options
from ..runs.console import collecting_warnings
from ..runs.folder import Run
from .held_out import HeldOut, held_out
from .page import write_page

NONE_HELD_OUT = "The run held no steps out. Set data.validation, such as to 0.2, and fit again."


def verdict(scored: HeldOut | None) -> tuple[str, str]:
    if scored is None:
        return "fair", "Nothing shows how well this model predicts: it has no held-out score."
    if scored.constant.gain <= 2 * scored.constant.error:
        return "poor", "This model is not shown to predict later steps better than constant rates."
    gain, error = scored.network.gain, scored.network.error
    if gain > 2 * error:
        return "good", "This model predicts later steps better than torchbar's own network."
    how = "worse than" if gain < -2 * error else "about as well as"
    return "fair", f"This model predicts later steps {how} torchbar's own network."


def plot_curves(course: Course, label: str = "loss a step") -> Figure:
    figure, axes = new_figure(7, 3.6)
    for (name, curve), colour in zip(course.curves.items(), (LOWERS, RAISES), strict=True):
        if curve:
            _, steps, losses = zip(*curve, strict=True)
            kind = "held out" if name == VALIDATION else "training, over the epoch"
            axes.plot(steps, losses, ".-", color=colour, label=kind)
    if course.best:
        axes.axvline(course.best["step"], color=NEUTRAL, ls=":", label="the weights kept")
    axes.set(xlabel="steps of the optimizer", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return figure


def score(model: GradientModule, data: WindowData) -> HeldOut:
    if data.split == len(data.events):
        raise InputError(NONE_HELD_OUT)
    options = rival_options(model)
    seen = options.observe(data.events)
    with collecting_warnings(show_others=True):  # they would be of the rival
        network = fit_observed(seen[: data.split], options, streaming=True)
        own_model = TrainedForecaster(model, data.events[: data.split])
        return held_out(seen, data.split, network, options, own_model)


def about_model(run: Run) -> dict[str, Any]:
    model, name = run.model, type(run.model.module).__name__
    size, settings = sum(x.numel() for x in model.parameters()), run.settings | model.arguments
    return {"name": name, "size": size, "best": model.course.best, "settings": settings}


def write_report(run: Run, warnings: list[str], A: Any) -> None:
    model, counted = run.model, run.model.family.counted
    figures = {"curves": plot_curves(model.course)} if any(model.course.curves.values()) else {}
    if A is not None:
        nodes = run.data.events.nodes
        figures |= {"graph": plot_graph(A, nodes=nodes), "weights": plot_heat_map(A, nodes=nodes)}
    page: dict[str, Any] = about_model(run) | {"warnings": warnings, "counted": counted}
    with phase("Scoring held-out steps", run.progress):
        try:
            page["held_out"] = scored = score(model, run.data)
            predicted, seen, margin = in_groups(scored.expected, scored.outcomes, counted=counted)
            figures["calibration"] = plot_groups(predicted, seen, margin, counted)
        except Exception as error:  # the user's model may raise anything, and its run is still good
            cause = "" if isinstance(error, InputError) else "The model could not be scored: "
            page["held_out"], page["why_not"] = None, shortened(f"{cause}{error}")
    page["grade"], page["verdict"] = verdict(page["held_out"])
    write_page(run, "gradient.html", page, figures, counted)
