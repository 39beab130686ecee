"""The models that `GradientModule` trains unless it is given another."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchbar import BARProcess, HawkesProcess


class PlainNetwork(nn.Module):
    """A `BARProcess`, with weights for any covariates. It starts with no edges, at these rates."""

    def __init__(self, rates: Tensor, lags: int, num_covariates: int) -> None:
        super().__init__()
        A = torch.zeros(len(rates), lags * len(rates))
        self.process: Any = BARProcess.from_parameters(A, rates.clamp(max=0.99).logit(1e-9))
        weights = nn.Parameter(torch.zeros(len(rates), num_covariates))
        self.covariate_weights = weights.requires_grad_(num_covariates > 0)

    def baseline(self, covariates: Tensor | None) -> Tensor:
        nu = self.process.nu
        return nu if covariates is None else nu + F.linear(covariates, self.covariate_weights)

    def forward(self, past: Tensor, covariates: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self.process.A, self.baseline(covariates)

    def step(
        self, x: Tensor, state: Tensor | None, covariates: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """For the particle loss. The state is the last L steps, lag 1 first."""
        A = self.process.A
        state = x.new_zeros(len(x), A.shape[1]) if state is None else state
        state = torch.cat([x, state], 1)[:, : A.shape[1]]
        return F.linear(state, A) + self.baseline(covariates), state


class PlainCounts(PlainNetwork):
    """A `HawkesProcess`. Its `nu` is a share of each node's rate, so one step size suits all."""

    rates: Tensor

    def __init__(self, rates: Tensor, lags: int, num_covariates: int) -> None:
        super().__init__(rates, lags, num_covariates)
        self.process = HawkesProcess(len(rates), lags)
        self.register_buffer("rates", rates.to(self.process.nu))

    def baseline(self, covariates: Tensor | None) -> Tensor:
        nu = self.process.nu * self.rates
        return nu if covariates is None else nu * F.linear(covariates, self.covariate_weights).exp()


PLAIN_MODELS = {"binary": PlainNetwork, "counts": PlainCounts}
