"""The library's solver, as a torch optimizer that Lightning can step and checkpoint."""

from collections.abc import Callable
from typing import Any

import torch

from torchbar import BARProcess
from torchbar.solver.solver import Solver
from torchbar.solver.sums import Sums


class ProximalNewton(torch.optim.Optimizer):
    """Takes one step for each pass over the data, and has no learning rate.

    Every step ends in soft-thresholding and projection, in the step's own metric. The parameters
    only ever hold such a result, so each checkpoint is inside the ball and its zeros are exact.
    """

    def __init__(
        self, process: BARProcess, solver: Solver, from_first_rank: Callable[[Any], Any]
    ) -> None:
        super().__init__([process.A, process.nu], defaults={"lr": 1.0})  # for monitors to show
        self.process, self.solver, self.from_first_rank = process, solver, from_first_rank
        self._publish()

    def step(self, closure: Callable[[], Any] | None = None, *, sums: Sums) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        if self.solver.finished:  # trainer.min_steps may ask for more
            return
        self.solver.update(sums)
        # Unlike machines round differently, and the ranks must plan the same next pass.
        self.solver.load_state_dict(self.from_first_rank(self.solver.state_dict()))
        self._publish()

    @torch.no_grad()
    def _publish(self) -> None:
        A, nu, _ = self.solver.parameters()
        self.process.A.copy_(torch.from_numpy(A))
        self.process.nu.copy_(torch.from_numpy(nu))

    def state_dict(self) -> dict[str, Any]:
        state = self.solver.state_dict()
        rows = {name: torch.tensor(values) for name, values in state["rows"].items()}
        return super().state_dict() | {"solver": state | {"rows": rows}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state = state_dict["solver"]
        rows = {name: values.cpu().numpy().copy() for name, values in state["rows"].items()}
        self.solver.load_state_dict(state | {"rows": rows})
        self.solver.reopen()
        self._publish()
