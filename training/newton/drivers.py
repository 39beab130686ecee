"""What the Lightning module asks of a fit, for each family."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchbar import BARProcess, CountNetwork, HawkesProcess, Network, filter_events
from torchbar.binary import assessment as binary
from torchbar.binary.phases import Fit
from torchbar.binary.solver.lag_windows import design_for
from torchbar.binary.solver.losses import Tally
from torchbar.binary.solver.problem import Problem
from torchbar.binary.solver.scoring import Scorer
from torchbar.counts import assessment as counts
from torchbar.counts.phases import CountFit
from torchbar.counts.problem import CountProblem
from torchbar.counts.sums import Sums
from torchbar.data.windows import Observations, Window, dense_blocks, window_length
from torchbar.options import Options

from ..runs.checkpoints import swap_arrays
from .migration import migrate, migrate_counts


class BinaryDriver:
    process_class: Any = BARProcess

    def __init__(self, seen: Observations, options: Options) -> None:
        self.fit = Fit(Problem(seen, options, streaming=True))
        self.process = BARProcess(len(seen.events.nodes), options.lags).double()
        self.p, self.num_steps = self.fit.problem.rates.given_p, self.fit.problem.num_steps
        self.reach = options.lags
        self.identifying: dict[str, np.ndarray] = {}  # inputs that a resumed run must share

    @staticmethod
    def window_length(seen: Observations, options: Options) -> int:
        design = design_for(options, np.ones(1), 0)
        blocks = options.lags if design.awaits_scan else design.entries_an_event
        return window_length(seen, blocks, streaming=True)

    @staticmethod
    def saved(scorer: Scorer) -> dict[str, Any]:
        return swap_arrays(vars(scorer))

    @staticmethod
    def scorer_in(checkpoint: dict[str, Any]) -> Scorer | None:
        """Version 1 kept no weights of covariates outside the optimizer."""
        if fitted := checkpoint["torchbar"].get("fitted"):
            return Scorer(**swap_arrays(fitted))
        settings = checkpoint["hyper_parameters"]
        if settings["covariates"] or settings["calendar"]:
            return None
        A, nu = (checkpoint["state_dict"][f"process.{name}"].cpu().numpy() for name in ("A", "nu"))
        p = np.array(checkpoint["torchbar"]["identity"]["p"])
        return Scorer(A, nu, np.zeros((len(A), 0)), p, settings["q"], np.arange(len(A)))

    def add(self, plan: Tally, window: Window) -> int:
        """Returns how many of `num_steps` the window holds."""
        data = self.fit.problem.stream.transitions(window, self.fit.solver.losses.cell_starts)
        if len(data):
            plan.add(data)
        return len(data)

    def restore(self, state: dict[str, Any]) -> None:
        self.fit.load_state_dict(migrate(state, self.fit))
        self.fit.reopen()

    def scorer(self) -> Scorer:
        return self.fit.solution().scorer()

    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        fitted = self.fit.solution()
        return fitted.A, fitted.nu

    def metrics(self) -> dict[str, float]:
        """Both losses are a step's, at the same weights. A row that restarts has none yet."""
        rows, losses = self.fit.solver.rows, self.fit.solver.losses
        penalty = losses.penalty(rows, rows.target, rows.features.shape[1])
        penalised = rows.loss + penalty.value(rows.theta[:, rows.num_base :])
        metrics = {"loss/train": rows.loss.sum(), "loss/penalised": penalised.sum()}
        measured = rows.loss[~self.fit.problem.rates.constant].all()
        return (metrics if measured else {}) | {"residual": rows.residual.max()}

    def status(self) -> str:
        rows = self.fit.solver.rows
        done = ~rows.working
        return f"residual {rows.residual.max():.0e}, {done.sum()}/{len(done)} nodes done"

    def sketch(self) -> Network:
        return binary.sketch(self.fit.solution())

    def assess(self) -> tuple[Network, binary.Assessment]:
        """The network with its tests, and what a report is made from."""
        return (found := binary.assess(self.fit)).network(), found


class CountDriver:
    """Its `process` has each pair's weight over all delays, as if at a single lag."""

    process_class: Any = HawkesProcess

    def __init__(self, seen: Observations, options: Options) -> None:
        self.fit = CountFit(CountProblem(seen, options))
        self.process = HawkesProcess(len(seen.events.nodes)).double()
        self.p, self.num_steps = self.fit.problem.log.p, len(seen)
        self.reach = self.fit.problem.reaches[-1]
        self.identifying = {"map": self.fit.problem.neighbours}

    @staticmethod
    def window_length(seen: Observations, options: Options) -> int:
        return len(seen)  # a pass holds nothing of a window's size

    @staticmethod
    def saved(scorer: "CountScorer") -> dict[str, Any]:
        return swap_arrays(dict(zip(("facts", "arrays"), scorer.network.to_archive(), strict=True)))

    @staticmethod
    def scorer_in(checkpoint: dict[str, Any]) -> "CountScorer":
        fitted = swap_arrays(checkpoint["torchbar"]["fitted"])
        return CountScorer(CountNetwork.from_archive(**fitted))

    def add(self, plan: Sums, window: Window) -> int:
        """The counts are already laid out by stretch, so a window only says which are due."""
        steps = range(window.first, window.first + len(window.observations))[window.history :]
        plan.add(steps)
        return len(steps)

    def restore(self, state: dict[str, Any]) -> None:
        self.fit.load_state_dict(migrate_counts(state))

    def scorer(self) -> "CountScorer":
        return CountScorer(self.sketch())

    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        network = self.sketch()
        return network.A.numpy(), network.nu.numpy()

    def metrics(self) -> dict[str, float]:
        metrics = {"loss/train": self.fit.deviance / self.num_steps, "residual": self.fit.residual}
        return {name: value for name, value in metrics.items() if np.isfinite(value)}

    def status(self) -> str:
        step = self.fit.residual
        return f"largest step {step:.1f} standard errors" if np.isfinite(step) else "starting"

    def sketch(self) -> CountNetwork:
        return counts.sketch(self.fit.problem, self.fit.model)

    def assess(self) -> tuple[Network, CountFit]:
        return counts.assess_counts(self.fit), self.fit


DRIVERS: dict[str, Any] = {"binary": BinaryDriver, "counts": CountDriver}


@dataclass(frozen=True)
class CountScorer:
    network: Any

    def __call__(self, window: Window) -> tuple[float, int]:
        """Half the Poisson deviance of the unbiased counts, as in training, and the steps."""
        seen, total = window.observations, 0.0
        steps = range(window.history, len(seen))
        for span, inner in dense_blocks(steps, len(seen.events.nodes), 4 * self.network.lags):
            block = seen[span]
            given = block.covariates.table(slice(None))
            filtered = filter_events(self.network, block.events, block.recording, covariates=given)
            means, periods = filtered.predicted, block.recording.period_of(np.arange(len(block)))
            z = block.events.to_dense(torch.float64, counts=True)
            y = z / torch.from_numpy(block.recording.p[periods])
            deviance = y.xlogy(y / means) - y + means
            total += deviance[inner][block.events.watched()[inner]].sum().item()
        return total, len(steps)
