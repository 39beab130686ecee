"""The library's solver, as a torch optimizer that Lightning can step and checkpoint."""

from collections.abc import Callable
from typing import Any

import torch

from ..runs.checkpoints import swap_arrays
from .drivers import BinaryDriver, CountDriver


class ProximalNewton(torch.optim.Optimizer):
    """Takes one step for each pass over the data, and has no learning rate.

    Every step ends inside the constraints, in the step's own metric. The parameters only ever hold
    such a result, so each checkpoint keeps to them and its zeros are exact.
    """

    def __init__(
        self, driver: BinaryDriver | CountDriver, from_first_rank: Callable[[Any], Any] | None
    ) -> None:
        self.published = [driver.process.A, driver.process.nu]
        super().__init__(self.published, defaults={"lr": 1.0})  # for monitors to show
        self.driver, self.fit, self.from_first_rank = driver, driver.fit, from_first_rank
        self._publish()

    def step(self, closure: Callable[[], Any] | None = None, *, plan: Any) -> None:  # type: ignore[override]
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
        for parameter, values in zip(self.published, self.driver.parameters(), strict=True):
            parameter.copy_(torch.tensor(values))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"solver": swap_arrays(self.fit.state_dict())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.driver.restore(swap_arrays(state_dict["solver"]))
        self._publish()
