"""The Hawkes process in discrete time: each event brings on so many more, on average."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .checks import InputError, check_count
from .process import BARProcess, Process, lagged
from .support.noise import next_seed
from .support.tensors import check_raster, count_lags


class HawkesProcess(Process):
    """Counts whose mean is `nu + A [X[t-1], ..., X[t-L]]`, and Poisson unless overdispersed.

    Attributes:
        A: Events at the target from one at the source, `A[target, source]`, with shape `(M, L*M)`
            and lag 1 first.
        nu: The events a step that come from outside, with shape `(M,)`.
        dispersion: `(M,)`: a count's variance is `mean + dispersion * mean**2`. It is not trained.

    Example:
        >>> process = HawkesProcess.from_parameters([[0, 0], [0.5, 0]], [2.0, 1.0])
        >>> process(torch.tensor([[4, 0], [0, 0]])).tolist()
        [[2.0, 3.0]]
    """

    dispersion: Tensor

    def __init__(self, num_nodes: int, lags: int = 1) -> None:
        super().__init__(num_nodes, lags)
        nn.init.ones_(self.nu)
        self.register_buffer("dispersion", torch.zeros(num_nodes))

    @classmethod
    def from_parameters(cls, A: Any, nu: Any, dispersion: Any = 0.0) -> "HawkesProcess":
        """A process with copies of these, in the dtype and on the device of `A`."""
        checked = BARProcess.from_parameters(A, nu)
        process = cls(checked.num_nodes, checked.lags)
        process.A, process.nu = checked.A, checked.nu
        extra = torch.as_tensor(dispersion).detach().to(process.nu)
        if extra.shape not in ((), process.nu.shape):
            raise InputError(f"dispersion must be a number or one a node; got {dispersion!r}.")
        process.dispersion = extra.expand_as(process.nu).clone()
        check_rates(process)
        return process

    def forward(self, x: Tensor) -> Tensor:
        """The means of `x[..., L:, :]`: `(*, T, M)` to `(*, T-L, M)`."""
        x = torch.as_tensor(x)
        check_raster(x, "x", self.num_nodes, self.lags)
        return F.linear(lagged(x.to(self.A), self.lags), self.A, self.nu)

    @torch.no_grad()
    def sample(
        self,
        num_steps: int,
        generator: torch.Generator | None = None,
        *,
        batch_shape: Sequence[int] = (),
        offset: Tensor | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Draw counts of shape `(*batch_shape, T, M)` that follow a quiet spell.

        Arguments:
            offset: Added to the logarithm of `nu`, with shape `(T, M)`. For a network's process
                the default is the effect of its covariates and background.
            dtype: That of the parameters by default.
        """
        shape = check_count(num_steps, "num_steps", least=0), self.num_nodes
        offset = self.checked_offset(shape[0], offset)
        check_rates(self)
        base = self.nu.cpu().double() * (1 if offset is None else offset.cpu().double().exp())
        A, dispersion = (each.cpu().double().numpy() for each in (self.A, self.dispersion))
        x = draw_counts(A, base.expand(math.prod(batch_shape), *shape), dispersion, generator)
        return x.to(dtype or self.A.dtype).to(self.A.device).reshape(*batch_shape, *shape)


def check_rates(model: Any) -> None:
    """Of a process or a network, whose parts a user or an optimizer may have set."""
    count_lags(model.A)
    for name in ("A", "nu", "dispersion"):
        values = getattr(model, name)
        if not (values.isfinite() & (values >= 0)).all():
            raise InputError(f"For counts, {name} must be finite and not negative.")
        if len(values) != len(model.A):
            raise InputError(f"A has {len(model.A)} rows, but {name} has {len(values)} entries.")


def draw_counts(
    A: np.ndarray, base: Tensor, dispersion: np.ndarray, generator: torch.Generator | None
) -> Tensor:
    """`base` is the mean that each cell has before any event is drawn, `(paths, T, M)`."""
    from .support.branching import LARGEST_MEAN, branch  # it loads Numba

    random = np.random.default_rng(next_seed(generator))
    by_source = A.reshape(len(A), -1, len(A)).T
    sources, lags, targets = np.nonzero(by_source)
    starts = np.searchsorted(sources, np.arange(len(A) + 1))
    edges = starts, (lags + 1) * len(A) + targets, by_source[sources, lags, targets]
    x = np.array(base.numpy(), order="C")
    if not branch(x.reshape(len(x), x[:1].size), *edges, dispersion, random):
        raise InputError(
            f"The counts grew past {LARGEST_MEAN:.0e} a step. The process explodes unless the "
            "spectral radius of A, summed over its lags, is below 1."
        )
    return torch.from_numpy(x)
