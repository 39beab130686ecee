"""The Lightning module: an epoch adds up the solver's sums over the stream, then steps."""

import hashlib
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pytorch_lightning as pl
import torch

from torchbar import InputError, Network
from torchbar.checks import listing
from torchbar.data.windows import Observations, Window
from torchbar.options import PUBLIC, Options
from torchbar.reading.request import Label
from torchbar.reading.sources import read_numbers
from torchbar.selection.profile import WIDEST_OF_USE, PEstimate, profile_p
from torchbar.support.threads import one_blas_thread

from ..runs.checkpoints import (
    check_ranks_agree,
    check_resumable,
    read_checkpoint,
    stamp,
    without_numpy,
)
from ..runs.data import EventData
from ..runs.metrics import squared_error, weight_metrics
from .drivers import DRIVERS
from .migration import LATEST, began_in, settings_of
from .optimizer import ProximalNewton


class NetworkModule(pl.LightningModule):
    def __init__(
        self,
        p: float | list[float] | dict[Any, float] | list[dict[str, Any]] | str | None = None,
        q: int | Literal["exact"] = Options.q,
        lags: int | None = Options.lags,
        penalty: str = Options.penalty,
        lam: float | Literal["auto"] = Options.lam,
        radius: float | Literal["auto"] = Options.radius,
        strictness: float = Options.strictness,
        lag_basis: int | Literal["auto"] | list[list[float]] | None = None,
        covariates: str | None = None,
        calendar: list[str] | str | None = None,
        allowed: list[list[Label]] | None = None,
        forbidden: list[list[Label]] | None = None,
        self_edges: bool = Options.self_edges,
        nu: float | None = None,
        tolerance: float = Options.tolerance,
        max_passes: int = Options.max_passes,
        background: Literal["auto"] | None = Options.background,
        missing: str = Options.missing,
        family: str = Options.family,
        neighbours: str | list[list[Label]] | None = None,
        delays: list[float] | dict[str, float] | None = None,
        p_range: list[float] | None = None,
    ) -> None:
        """Fits the objective of `torchbar.fit_network`, whose arguments these are.

        Args:
            p: The fraction of events recorded: a number, one a node, or a mapping from node name.
                To change over time, a list of rules or a file. Or `estimate`, to learn it.
            covariates: A file of known inputs: a table with a header, or an npy. One row a step.
            background: `auto` learns how the baselines move; `null` holds them constant.
            missing: `events` if each event is lost alone, `cells` if a cell's go together.
            family: `binary` models whether a cell holds an event, and `counts` how many.
            neighbours: For counts, a map: pairs of nodes, or a file of pairs or of a matrix.
            delays: For counts, a known serial interval in steps: `{mean: 4.7, sd: 2.9}`, or shares.
            p_range: The least and the largest credible p. The report says what holds over them.
        """
        super().__init__()
        self.save_hyperparameters(logger=False, ignore="p_range")  # it has no part in the fit
        self.options = Options(**{k: v for k, v in self.hparams.items() if not k.startswith("_")})
        _check_range(p_range, p)
        self.p_range, self.automatic_optimization = p_range, False
        self.data: EventData | None = None
        self.driver_class, self.began_in = DRIVERS[family], LATEST
        self.scorer: Any = None  # the fitted parameters, once there are any
        self.estimate: PEstimate | None = None

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, **arguments: Any) -> Self:  # type: ignore[override]
        """Open a checkpoint on the CPU. Lightning's own would import what the file names."""
        checkpoint = read_checkpoint(checkpoint_path)
        if "method" in checkpoint["torchbar"]["identity"]:
            raise InputError(f"{checkpoint_path} is from gradient steps. Use GradientModule.")
        settings = checkpoint["hyper_parameters"] | arguments
        model = cls(**{name: settings[name] for name in settings.keys() & PUBLIC})
        model.on_load_checkpoint(checkpoint)
        return model

    @property
    def fit(self) -> Any:
        return self.driver.fit

    @property
    def reach(self) -> int:
        """The longest lag that the fit has, or may come to have."""
        return self.options.lags or (self.driver.reach if self.data else self.scorer.network.lags)

    def prepare(self, trainer: pl.Trainer, data: EventData, checkpoint: Any = None) -> None:
        """Settle `identity`: all that a resumed run must share with the one that it continues."""
        if checkpoint is not None:
            self._inherit(checkpoint)
        self.attach(data)

    def _inherit(self, checkpoint: dict[str, Any]) -> None:
        if (version := began_in(checkpoint)) != self.began_in:
            fixed, refinements = settings_of(version)
            self.hparams.update(fixed)
            self.options = replace(self.options, refinements=refinements, **fixed)
            self.began_in, self.data = version, None

    def attach(self, data: EventData) -> None:
        """Check the options against the data, and size the parameters."""
        if data is self.data:
            return
        self._observe(data)
        self.driver: Any = self.driver_class(self.seen[: data.split], self.options)
        self.data, self.process = data, self.driver.process

        events, recording = data.events[: data.split], self.seen.recording
        free = "tolerance", "max_passes", "covariates", "neighbours"
        settings = {name: self.hparams[name] for name in PUBLIC if name in self.hparams}
        data_arrays = events.cells, events.origins, events.gaps, self.seen.covariates.given
        self.identity = {
            "nodes": events.nodes,
            **{name: value for name, value in settings.items() if name not in free},
            "lags": self.options.lags,
            "delays": without_numpy(self.options.delays),
            "p": self.driver.p.tolist(),
            "data": _digest(data.split, *data_arrays),
            "counts and p over time": _digest(
                data.split, events.counts, recording.starts, recording.p
            ),
        }
        self.identity |= {name: _digest(0, x) for name, x in self.driver.identifying.items()}

    def _observe(self, data: EventData) -> None:
        data.lose(self.options.missing)
        table = self.hparams["covariates"] and read_numbers(self.hparams["covariates"])
        options = replace(self.options, covariates=table)
        if isinstance(options.p, str) and options.p == "estimate":
            p = self._estimate_p(data, options) if self.scorer is None else self.identity["p"]
            options = replace(options, p=p)
        self.seen: Observations = options.observe(data.events)

    def _estimate_p(self, data: EventData, options: Options) -> float:
        seen = replace(options, p=1.0).observe(data.events)
        found = self.estimate = profile_p(seen[: data.split], options)
        if found.high - found.low > WIDEST_OF_USE:
            raise InputError(
                f"p cannot be estimated from this data: anything from {found.low:.2f} to "
                f"{found.high:.2f} fits. Give model.p as a number; the report shows how much "
                "it matters."
            )
        return round(found.p, 3)

    def network(self) -> Network:
        return self.driver.assess()[0]

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage != "fit":  # scoring leaves the weights alone, whatever the data
            self._observe(data)
            return
        self.attach(data)
        check_ranks_agree(self.trainer, self.identity)

    def configure_optimizers(self) -> ProximalNewton:
        shared = self.trainer.strategy.broadcast if self.trainer.world_size > 1 else None
        return ProximalNewton(self.driver, shared)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        fitted = self.driver_class.saved(self.scorer or self.driver.scorer())
        stamp(checkpoint, identity=self.identity, fitted=fitted, began_in=self.began_in)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        try:
            resuming = self.trainer.state.fn == "fit"
        except RuntimeError:  # load_from_checkpoint has no trainer
            resuming = False
        self._inherit(checkpoint)
        if resuming:
            self.attach(self.trainer.datamodule)  # type: ignore[attr-defined]
            check_resumable(checkpoint, self.identity)
            return
        self.identity, self.data = checkpoint["torchbar"]["identity"], None
        parameters = (checkpoint["state_dict"][f"process.{name}"] for name in ("A", "nu"))
        self.scorer = self.driver_class.scorer_in(checkpoint)
        self.process = self.driver_class.process_class.from_parameters(*parameters)

    def on_train_start(self) -> None:
        self.first_epoch = self.trainer.current_epoch
        self._stop_if_done()
        self._begin_pass()

    def _begin_pass(self) -> None:
        self.plan, self.steps_seen = self.fit.plan(), 0
        self.scorer = self.driver.scorer()

    @one_blas_thread()
    def training_step(self, batch: list[Window], batch_idx: int) -> None:
        self.steps_seen += sum(self.driver.add(self.plan, window) for window in batch)
        if not self.trainer.is_last_batch:
            return
        seen = np.array([self.steps_seen], float)
        self._add_across_ranks(seen, *self.plan.arrays())
        if seen[0] != (total := self.driver.num_steps):
            # That is expected after a resume from mid-epoch, and the next pass makes up for it.
            resumed = self.trainer.current_epoch == self.first_epoch and self.trainer.ckpt_path
            if not resumed and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
                raise InputError(
                    f"A pass saw {seen[0]:,.0f} of {total:,} steps, but "
                    "each step of the solver needs a whole pass. Unset "
                    "trainer.limit_train_batches and the like, or shorten the data with data.end."
                )
        else:
            self.optimizers().step(plan=self.plan)  # type: ignore[union-attr, call-overload]
        self._begin_pass()

    def _add_across_ranks(self, *arrays: np.ndarray) -> None:
        for values in arrays if self.trainer.world_size > 1 else ():
            own = torch.tensor(values, device=self.device)
            values[...] = self.trainer.strategy.reduce(own, reduce_op="sum").cpu().numpy()

    def on_validation_epoch_start(self) -> None:
        if self.scorer is None and not self.trainer.sanity_checking:
            raise InputError(
                "There is no fit to validate. Fit first, or give ckpt_path. A version 1 "
                "checkpoint with covariates has to be resumed first."
            )
        nodes = self.trainer.datamodule.events.nodes  # type: ignore[attr-defined]
        if nodes != self.identity["nodes"]:
            raise InputError(
                f"The data has the nodes {listing(nodes)}, but the fit has "
                f"{listing(self.identity['nodes'])}. Set data.nodes."
            )
        self.held_out = np.zeros(2)

    def validation_step(self, batch: list[Window], batch_idx: int) -> None:
        if self.scorer is not None:
            self.held_out += np.sum([*map(self.scorer, batch)], axis=0)

    def on_validation_epoch_end(self) -> None:
        self._add_across_ranks(self.held_out)
        if self.held_out[1]:
            self.log("loss/validation", self.held_out[0] / self.held_out[1])

    def on_train_epoch_end(self) -> None:
        self.log_dict(self.metrics())
        self._stop_if_done()

    def _stop_if_done(self) -> None:
        if self.fit.stopped:
            self.trainer.should_stop = True

    def metrics(self) -> dict[str, float]:
        metrics = self.driver.metrics() | weight_metrics([self.process.A])
        if self.data and type(self.data.truth) is type(self.process):
            metrics["squared_error"] = squared_error(self.process.A, self.data.truth.A)
        return {name: float(value) for name, value in metrics.items()}


def _check_range(p_range: Any, p: Any) -> None:
    if p_range is None:
        return
    inside = [p] if isinstance(p, int | float) else []
    if (
        len(p_range) != 2
        or p_range[0] <= 0
        or any(np.diff([p_range[0], *inside, p_range[1], 1]) < 0)
    ):
        raise InputError(
            "p_range must be the least and the largest credible p, above 0 and up to 1, with p "
            f"between them, such as [0.05, 0.5]; got {p_range} for p={p}."
        )


def _digest(steps: int, *arrays: np.ndarray | None) -> str:
    digest = hashlib.sha256(f"{steps}".encode())
    for values in arrays:
        digest.update(b"" if values is None else np.ascontiguousarray(values).reshape(-1).data)
    return digest.hexdigest()
