"""What the Lightning module asks of a fit, for each family."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchbar import BARProcess, CountNetwork, HawkesProcess, Network, filter_events
from torchbar.counts import assessment as counts
from torchbar.counts.phases import CountFit
from torchbar.counts.problem import CountProblem
from torchbar.counts.sums import Sums
from torchbar.data.windows import Observations, Window, dense_blocks
from torchbar.fitting import assessment as binary
from torchbar.fitting.phases import Fit
from torchbar.solver.losses import Tally
from torchbar.solver.options import Options
from torchbar.solver.problem import Problem
from torchbar.solver.scoring import Scorer

from .migration import migrate


class BinaryDriver:
    def __init__(self, seen: Observations, options: Options) -> None:
        self.fit = Fit(Problem(seen, options, streaming=True))
        self.process = BARProcess(len(seen.events.nodes), options.lags).double()
        self.p, self.num_steps = self.fit.problem.rates.given_p, self.fit.problem.num_steps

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
        rows = self.fit.solver.rows
        return {
            "loss/train": rows.loss.sum(),
            "loss/penalised": rows.objective[np.isfinite(rows.objective)].sum(),
            "residual": rows.residual.max(),
        }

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

    def __init__(self, seen: Observations, options: Options) -> None:
        self.fit = CountFit(CountProblem(seen, options))
        self.process = HawkesProcess(len(seen.events.nodes)).double()
        self.p, self.num_steps = self.fit.problem.log.p, len(seen)

    def add(self, plan: Sums, window: Window) -> int:
        """The counts are already laid out by stretch, so a window only says which are due."""
        steps = range(window.first, window.first + len(window.observations))[window.history :]
        plan.add(steps)
        return len(steps)

    def restore(self, state: dict[str, Any]) -> None:
        self.fit.load_state_dict(state)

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
