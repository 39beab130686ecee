"""Opens a finished run. Of a user's own model, only the class that they name is imported."""

from pathlib import Path
from typing import Any, NamedTuple

from torchbar import Events, InputError, load_network
from torchbar.events import load_events
from torchbar.forecasting.forecaster import Forecaster
from torchbar.forecasting.models import forecaster_of

from ..runs.console import collecting_warnings
from .classes import import_named

NO_FORECASTS = (
    "predict and backtest need steps, which a model in event time does not have. Its run's "
    "report.html scores it on held-out events, and its weights.pt loads into the model."
)


class Opened(NamedTuple):
    folder: Path
    model: Forecaster
    events: Events
    p: Any
    warnings: list[str]


def open_run(run: Path, module: str | None) -> Opened:
    if (run / "network.npz").exists() or not (run / "weights.pt").exists():
        network = load_network(run / "network.npz")
        if module is not None:
            raise InputError("This run's model is torchbar's own, so leave --module out.")
        events = load_events(run / "events.npz")
        return Opened(run, forecaster_of(network), events, network.p, network.warnings)
    if (run / "edges.csv").exists() and not (run / "events.npz").exists():
        raise InputError(NO_FORECASTS)
    if module is None:
        raise InputError(
            "This run trained a model of your own. Name its class, as in --module models.MyModel: "
            f"{run / 'config.yaml'} has it under model.init_args.module."
        )
    from ..gradient.forecaster import TrainedForecaster  # it loads Lightning

    with collecting_warnings(show_others=True) as doubts:
        model = _open_model(run, module)
    events = load_events(run / "events.npz")
    return Opened(run, TrainedForecaster(model, events), events, model.identity["p"], doubts)


def _open_model(run: Path, class_path: str) -> Any:
    """With the weights that the run published, which may be from before its last checkpoint."""
    from ..gradient import GradientModule
    from ..runs.checkpoints import LAST, UNREADABLE, load_checked

    model = GradientModule.load_from_checkpoint(run / LAST, module=import_named(class_path))
    try:
        model.module.load_state_dict(load_checked(run / "weights.pt"))
    except UNREADABLE:
        raise InputError(f"{run / 'weights.pt'} is damaged, or not of this run.") from None
    return model
