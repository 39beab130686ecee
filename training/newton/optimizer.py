"""The library's solver, as a torch optimizer that Lightning can step and checkpoint."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchbar import BARProcess
from torchbar.fitting.phases import Fit
from torchbar.solver.losses import Tally

from .migration import migrate


class ProximalNewton(torch.optim.Optimizer):
    """Takes one step for each pass over the data, and has no learning rate.

    Every step ends in soft-thresholding and projection, in the step's own metric. The parameters
    only ever hold such a result, so each checkpoint is inside the ball and its zeros are exact.
    """

    def __init__(
        self, process: BARProcess, fit: Fit, from_first_rank: Callable[[Any], Any] | None
    ) -> None:
        super().__init__([process.A, process.nu], defaults={"lr": 1.0})  # for monitors to show
        self.process, self.fit, self.from_first_rank = process, fit, from_first_rank
        self._publish()

    def step(self, closure: Callable[[], Any] | None = None, *, plan: Tally) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        if self.fit.finished:  # trainer.min_steps may ask for more
            return
        self.fit.update(plan)
        # Unlike machines round differently, and the ranks must plan the same next pass.
        if self.from_first_rank is not None:
            self.fit.load_state_dict(self.from_first_rank(self.fit.state_dict()))
        self._publish()

    @torch.no_grad()
    def _publish(self) -> None:
        fitted = self.fit.solution()
        self.process.A.copy_(torch.tensor(fitted.A))
        self.process.nu.copy_(torch.tensor(fitted.nu))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"solver": _swap_arrays(self.fit.state_dict())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.fit.load_state_dict(migrate(_swap_arrays(state_dict["solver"]), self.fit))
        self.fit.reopen()
        self._publish()


def _swap_arrays(state: Any) -> Any:
    """Arrays become tensors, which open without unpickling, and tensors become arrays."""
    if isinstance(state, dict):
        return {name: _swap_arrays(part) for name, part in state.items()}
    if isinstance(state, torch.Tensor):
        return state.cpu().numpy().copy()
    return torch.tensor(state) if isinstance(state, np.ndarray) else state
