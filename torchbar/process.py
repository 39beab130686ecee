"""The Bernoulli autoregressive process, and the thinning that hides some of its events."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .checks import InputError, check_count
from .support.noise import Seed, as_generator, next_seed, uniform
from .support.tensors import check_binary, check_fraction, check_raster, count_lags

CELLS_AT_ONCE = 2**23


def lagged(x: Tensor, lags: int) -> Tensor:
    """The inputs of each step, lag 1 first: `(*, T, M)` to `(*, T-L, L*M)`."""
    steps = x.shape[-2]
    blocks = [x[..., lags - lag : steps - lag, :] for lag in range(1, lags + 1)]
    return blocks[0] if lags == 1 else torch.cat(blocks, dim=-1)


class Process(nn.Module):
    """What both processes have: weights `A` on the last `lags` steps, and a baseline `nu`."""

    default_offset: Callable[[int], Tensor | None] | None = None  # a network's baseline, by steps

    def __init__(self, num_nodes: int, lags: int = 1) -> None:
        super().__init__()
        self.num_nodes = check_count(num_nodes, "num_nodes")
        self.lags = check_count(lags, "lags")
        self.A = nn.Parameter(torch.zeros(num_nodes, lags * num_nodes))
        self.nu = nn.Parameter(torch.zeros(num_nodes))

    def extra_repr(self) -> str:
        return f"num_nodes={self.num_nodes}, lags={self.lags}"

    def checked_offset(self, num_steps: int, offset: Tensor | None) -> Tensor | None:
        """The offset of a sample: the one given, or else the process's default."""
        if offset is None and self.default_offset is not None:
            offset = self.default_offset(num_steps)
        if offset is not None and offset.shape != (shape := (num_steps, self.num_nodes)):
            raise InputError(f"offset must have shape {shape}; got {tuple(offset.shape)}.")
        return offset


class BARProcess(Process):
    """The process `X[t] ~ Bernoulli(sigmoid(nu + A [X[t-1], ..., X[t-L]]))`.

    Attributes:
        A: The weights, `A[target, source]`, with shape `(M, L*M)` and lag 1 first.
        nu: The logit of each node after a quiet spell, with shape `(M,)`.

    Example:
        >>> process = BARProcess(3, lags=2)
        >>> x = process.sample(10)
        >>> process(x).shape
        torch.Size([8, 3])
    """

    @classmethod
    def from_parameters(cls, A: Any, nu: Any) -> "BARProcess":
        """A process with copies of `A` and `nu`, in the dtype and on the device of `A`."""
        A = torch.as_tensor(A).detach()
        A = A if A.is_floating_point() else A.to(torch.get_default_dtype())
        nu = torch.as_tensor(nu, dtype=A.dtype, device=A.device).detach()
        lags = count_lags(A)
        if nu.shape not in ((), (len(A),)):
            raise InputError(f"nu must have shape ({len(A)},) to match A; got {tuple(nu.shape)}.")
        if not A.isfinite().all() or not nu.isfinite().all():
            raise InputError("A and nu must be finite.")
        process = cls(len(A), lags)
        process.A = nn.Parameter(A.clone())
        process.nu = nn.Parameter(nu.expand(len(A)).clone())
        return process

    def forward(self, x: Tensor) -> Tensor:
        """The logits of `x[..., L:, :]`: `(*, T, M)` to `(*, T-L, M)`."""
        x = torch.as_tensor(x)
        check_raster(x, "x", self.num_nodes, self.lags)
        check_binary(x, "x")
        return F.linear(lagged(x.to(self.A), self.lags), self.A, self.nu)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log-probability of a complete raster given its first L steps, with shape `(*,)`."""
        logits = self(x)
        targets = torch.as_tensor(x)[..., self.lags :, :].to(logits)
        return -F.binary_cross_entropy_with_logits(logits, targets, reduction="none").sum((-2, -1))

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
        """Draw rasters of shape `(*batch_shape, T, M)` that follow a quiet spell.

        Arguments:
            offset: Added to the logits, with shape `(T, M)`. For a network's process the
                default is the effect of its covariates and background.
            dtype: That of the parameters by default. `torch.bool` is the smallest.
        """
        num_steps = check_count(num_steps, "num_steps", least=0)
        offset = self.checked_offset(num_steps, offset)
        batch = math.prod(batch_shape)
        x = self.A.new_zeros((batch, self.lags + num_steps, self.num_nodes), dtype=torch.bool)
        segment = max(1, CELLS_AT_ONCE // max(1, batch * self.num_nodes))
        for start in range(0, num_steps, segment):
            stop = min(start + segment, num_steps)
            shape = (batch, stop - start, self.num_nodes)
            hurdle = uniform(self.A, generator, *shape).logit_().sub_(self.nu)
            if offset is not None:
                hurdle -= offset[start:stop].to(hurdle)
            self._fill(x[:, start : stop + self.lags], hurdle)
        x = x[:, self.lags :].to(dtype or self.A.dtype)
        return x.reshape(*batch_shape, num_steps, self.num_nodes)

    def _fill(self, x: Tensor, hurdle: Tensor) -> None:
        """Solve `x[t] = A @ history > hurdle[t]` in place, after the first L steps of `x`.

        Blocks of time advance side by side from a guessed history, and the seams are then redone
        until nothing changes. The noise is fixed, so this equals the step-by-step result.
        """
        steps = hurdle.shape[1]
        back = torch.arange(1, self.lags + 1, device=x.device)
        weights = self.A.to(hurdle.dtype)

        def redo(times: Tensor) -> Tensor:
            history = x[:, times[:, None] + self.lags - back].flatten(-2).to(weights)
            return F.linear(history, weights) > hurdle[:, times]

        length = max(math.isqrt(steps) // 2, 1)
        for position in range(length):
            times = torch.arange(position, steps, length, device=x.device)
            x[:, times + self.lags] = redo(times)

        times = torch.arange(length - 1, steps, length, device=x.device)
        while len(times):
            times = (times[:, None] + back).unique()
            times = times[times < steps]
            events = redo(times)
            changed = (events != x[:, times + self.lags]).any(-1).any(0)
            x[:, times + self.lags] = events
            times = times[changed]


def thin(x: Tensor, p: Any, generator: Seed = None) -> Tensor:
    """Keep each event of `x`, shaped `(*, T, M)`, with probability `p`.

    `p` is a number, one a node, or an array over steps and nodes that broadcasts to `x`.
    `generator` may be a seed.

    Example:
        >>> thin(torch.ones(1, 2), p=1.0)
        tensor([[1., 1.]])
    """
    x = torch.as_tensor(x)
    if x.ndim == 0:
        raise InputError("x must have shape (*, T, M); got a single number.")
    check_binary(x, "x")
    by_step = getattr(p, "ndim", 0) > 1
    fractions = torch.as_tensor(p) if by_step else check_fraction(p, x.shape[-1])
    if by_step and not ((fractions >= 0) & (fractions <= 1)).all():
        raise InputError("p is the fraction of events kept, and must lie between 0 and 1.")
    fractions = fractions.float().to(x.device)
    # With the seed that drew x, the generator's own numbers would keep just the likeliest events.
    fresh = torch.Generator().manual_seed(next_seed(as_generator(generator)))
    return x * (uniform(fractions, fresh, *x.shape) < fractions)
