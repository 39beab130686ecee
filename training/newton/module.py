"""The Lightning module: an epoch adds up the solver's sums over the stream, then steps."""

import hashlib
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pytorch_lightning as pl
import torch
import torch.nn.functional as F

from torchbar import BARProcess, CountNetwork, HawkesProcess, InputError, Network
from torchbar.checks import listing
from torchbar.data.windows import Observations, Window
from torchbar.reading.request import Label
from torchbar.reading.sources import read_numbers
from torchbar.selection.profile import WIDEST_OF_USE, PEstimate, profile_p
from torchbar.solver.options import Options
from torchbar.solver.scoring import Scorer
from torchbar.solver.solver import Solver
from torchbar.support.threads import one_blas_thread

from ..checkpoints import (
    check_ranks_agree,
    check_resumable,
    read_checkpoint,
    scorer_in,
    stamp,
    swap_arrays,
)
from ..data import EventData
from .drivers import BinaryDriver, CountDriver, CountScorer
from .optimizer import ProximalNewton

VERSION_1 = {"background": None, "missing": "cells"}


class NetworkModule(pl.LightningModule):
    def __init__(
        self,
        p: float | list[float] | dict[Any, float] | list[dict[str, Any]] | str,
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
        """
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.options = Options(**{k: v for k, v in self.hparams.items() if not k.startswith("_")})
        self.automatic_optimization = False
        self.data: EventData | None = None
        self.scorer: Scorer | CountScorer | None = None  # the fitted parameters, once there are any
        self.estimate: PEstimate | None = None

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, **arguments: Any) -> Self:  # type: ignore[override]
        """Open a checkpoint on the CPU. Lightning's own would import what the file names."""
        checkpoint = read_checkpoint(checkpoint_path)
        if "method" in checkpoint["torchbar"]["identity"]:
            raise InputError(f"{checkpoint_path} is from gradient steps. Use GradientModule.")
        settings = checkpoint["hyper_parameters"] | arguments
        model = cls(**{name: settings[name] for name in settings.keys() & Options.__annotations__})
        model.on_load_checkpoint(checkpoint)
        return model

    @property
    def fit(self) -> Any:
        return self.driver.fit

    @property
    def reach(self) -> int:
        """The longest lag that the fit has, or may come to have."""
        if self.data is None and isinstance(self.scorer, CountScorer):
            return self.scorer.network.lags
        return self.options.lags or self.fit.problem.reaches[-1]

    @property
    def solver(self) -> Solver:
        return self.fit.solver

    def inherit(self, checkpoint: dict[str, Any]) -> None:
        """A fit ends under the rules of the format that it began in."""
        facts = checkpoint["torchbar"]
        version = 1 if facts.get("from_version_1") else facts.get("began_in", facts["version"])
        if version != self.options.version:
            fixed: dict[str, Any] = VERSION_1 if version == 1 else {}
            self.hparams.update(fixed)
            self.options, self.data = replace(self.options, version=version, **fixed), None

    def attach(self, data: EventData) -> None:
        """Check the options against the data, and size the parameters."""
        if data is self.data:
            return
        self._observe(data)
        driver = CountDriver if self.options.counted else BinaryDriver
        self.driver: Any = driver(self.seen[: data.split], self.options)
        self.data, self.process = data, self.driver.process

        events, recording = data.events[: data.split], self.seen.recording
        settings = {name: self.hparams[name] for name in vars(self.options) if name in self.hparams}
        free = "tolerance", "max_passes", "covariates", "neighbours"
        self.identity = {"nodes": events.nodes} | {
            k: v for k, v in settings.items() if k not in free
        }
        self.identity |= {
            "lags": self.options.lags,
            "p": self.driver.p.tolist(),
            "data": _digest(
                data.split, events.cells, events.origins, events.gaps, self.seen.covariates.given
            ),
            "counts and p over time": _digest(
                data.split, events.counts, recording.starts, recording.p
            ),
        }
        if self.options.counted:
            self.identity["map"] = _digest(0, self.fit.problem.neighbours)

    def _observe(self, data: EventData) -> None:
        data.lose(self.options.missing)
        table = self.hparams["covariates"] and read_numbers(self.hparams["covariates"])
        options = replace(self.options, covariates=table)
        if isinstance(options.p, str) and options.p == "estimate":
            known = self.scorer is not None
            options = replace(
                options, p=self.identity["p"] if known else self._estimate_p(data, options)
            )
        self.seen: Observations = options.observe(data.events)

    def _estimate_p(self, data: EventData, options: Options) -> float:
        found = self.estimate = profile_p(
            replace(options, p=1.0).observe(data.events)[: data.split], options
        )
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
        scorer, fitted = self.scorer or self.driver.scorer(), {}
        if isinstance(scorer, CountScorer):
            fitted["facts"], fitted["arrays"] = scorer.network.to_archive()
        fitted = swap_arrays(fitted or vars(scorer))
        stamp(checkpoint, identity=self.identity, fitted=fitted, began_in=self.options.version)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        try:
            resuming = self.trainer.state.fn == "fit"
        except RuntimeError:  # load_from_checkpoint has no trainer
            resuming = False
        self.inherit(checkpoint)
        if resuming:
            self.attach(self.trainer.datamodule)  # type: ignore[attr-defined]
            check_resumable(checkpoint, self.identity)
            return
        self.identity, self.data = checkpoint["torchbar"]["identity"], None
        parameters = (checkpoint["state_dict"][f"process.{name}"] for name in ("A", "nu"))
        if self.options.counted:
            fitted = swap_arrays(checkpoint["torchbar"]["fitted"])
            self.scorer = CountScorer(CountNetwork.from_archive(**fitted))
            self.process = HawkesProcess.from_parameters(*parameters)
        else:
            self.scorer = scorer_in(checkpoint)
            self.process = BARProcess.from_parameters(*parameters)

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
            total = self.trainer.strategy.reduce(
                torch.tensor(values, device=self.device), reduce_op="sum"
            )
            values[...] = total.cpu().numpy()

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
        for name, value in self.metrics().items():
            self.log(name, value)
        self._stop_if_done()

    def _stop_if_done(self) -> None:
        if self.fit.stopped:
            self.trainer.should_stop = True

    def metrics(self) -> dict[str, float]:
        A = self.process.A.detach().cpu()
        metrics = self.driver.metrics() | {
            "edges": A.count_nonzero(),
            "largest_row_norm": A.abs().sum(1).max(),
        }
        if self.data is not None and self.data.truth is not None and not self.options.counted:
            truth = self.data.truth.A.detach()
            wider = truth.shape[1] - A.shape[1]
            difference = F.pad(A, (0, max(wider, 0))) - F.pad(truth, (0, max(-wider, 0)))
            metrics["squared_error"] = difference.square().sum()
        return {name: float(value) for name, value in metrics.items()}


def _digest(steps: int, *arrays: np.ndarray | None) -> str:
    digest = hashlib.sha256(f"{steps}".encode())
    for values in arrays:
        digest.update(b"" if values is None else np.ascontiguousarray(values).reshape(-1).data)
    return digest.hexdigest()
