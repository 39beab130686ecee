"""A Hawkes process in event time, in which a network gives each pair of nodes its own kernel."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import InputError, check_count
from ..support.values import has_values, unwrapped
from .batch import Intervals
from .ready import ReadyProcess
from .states import History

FIRST_WEIGHT, FIRST_BRANCHING = 0.02, 0.5  # the most for a pair and for a node, before training
BUMPS = 12  # of which the logarithm of a kernel is a sum
FEWEST_GAPS, FINEST_TICK = 20, 1e-4  # to detect rounded times; the tick is a share of the reach
SPEED = 4.0  # multiplies the logarithms of nu and of the densities, which must move by units


class PairKernels(nn.Module):
    """Each pair's kernel is its weight times a density, whose logarithm is a sum of bumps.

    Their heights are shared by all pairs, plus a part of the pair's own that grows with its weight.
    So a weak pair takes the usual delay, and a strong one finds its own.
    """

    widths: Tensor
    bumps: Tensor

    def __init__(self, num_nodes: int, widths: Tensor) -> None:
        super().__init__()
        # Steps then add to a weight, whatever its size. They start at log(2) / sharpness.
        self.sharpness = math.log(2) / min(FIRST_BRANCHING / num_nodes, FIRST_WEIGHT)
        self.weights = nn.Parameter(torch.zeros(num_nodes, num_nodes))
        self.shared = nn.Parameter(torch.zeros(BUMPS))
        self.own = nn.Parameter(torch.zeros(num_nodes, num_nodes, BUMPS))
        apart = torch.linspace(0, BUMPS - 1, len(widths)) - torch.arange(BUMPS)[:, None]
        self.register_buffer("bumps", (-(apart**2)).exp(), persistent=False)
        self.register_buffer("widths", widths)

    def forward(self, delays: Tensor) -> Tensor:
        weights = F.softplus(self.weights, self.sharpness)
        logits = SPEED * (self.shared + weights.tanh()[..., None] * self.own) @ self.bumps
        heights = logits.softmax(2)
        densities = heights / (heights @ self.widths)[..., None]
        return densities.permute(2, 0, 1) * weights


class KernelProcess(ReadyProcess):
    """Rates that add: `nu[m]`, plus `kernel(delay)[m, j]` for each earlier event of a node `j`.

    It is the model for `UnbiasedKernelLoss`. A kernel is a step function, whose steps are
    narrowest at short delays. If the first batch shows that the times are rounded, they end halfway
    between the clock's ticks. Events at the same time do not act on each other.

    Arguments:
        num_nodes: How many kinds of event there are.
        reach: The longest delay, in the unit of the times.
        kernel: A network of your own, or any function. From the `(steps,)` delays at the middle
            of the steps it gives `(steps, M, M)` rates, indexed `[delay, target, source]`.
        nu: The first rates from outside: a number, or one a node. By default they come from the
            first batch that a loss shows it.
        steps: How many a kernel has.

    Example:
        >>> model = KernelProcess(1, 2.0, lambda delays: 0.25 + 0 * delays[:, None, None], nu=1.0)
        >>> model.A
        tensor([[0.5000]])
    """

    edges: Tensor
    first_nu: Tensor

    def __init__(
        self,
        num_nodes: int,
        reach: float,
        kernel: Callable[[Tensor], Tensor] | None = None,
        nu: Any = None,
        steps: int = 32,
    ) -> None:
        super().__init__(num_nodes)
        if not 0 < reach < torch.inf:
            raise InputError(f"reach is the longest delay, so it must be above 0; got {reach}.")
        self.reach, self.log_nu = float(reach), nn.Parameter(torch.zeros(num_nodes))
        first_nu = torch.as_tensor(1 / reach / num_nodes if nu is None else nu).to(self.log_nu)
        if first_nu.shape not in ((), (num_nodes,)) or not (first_nu >= 0).all():
            raise InputError(f"nu must be a rate of 0 or more, or {num_nodes} of them; got {nu}.")
        self.register_buffer("first_nu", first_nu.detach().expand(num_nodes).clone())
        self.register_buffer(
            "edges", reach * torch.linspace(0, 1, check_count(steps, "steps") + 1) ** 2
        )
        self.kernel = PairKernels(num_nodes, self.edges.diff()) if kernel is None else kernel
        self.used = nu is not None

    def start_from(self, data: Intervals, counts: Tensor) -> None:
        self.first_nu.copy_((1 - FIRST_BRANCHING) * counts / data.lengths.sum())
        # A step that held two ticks of a coarse clock in little more than one would seem a peak.
        if tick := _resolution(data.lengths[data.closed], self.reach):
            inner = ((self.edges[1:-1] / tick).floor() + 0.5) * tick
            self.edges[1:-1] = inner.where(inner < self.reach - tick / 2, self.reach)
            if isinstance(self.kernel, PairKernels):
                self.kernel.widths.copy_(self.edges.diff())

    @property
    def nu(self) -> Tensor:
        """`(M,)`: the rates from outside."""
        self.used = True
        return self.first_nu * (SPEED * self.log_nu).exp()

    @property
    def A(self) -> Tensor:
        """`A[target, source]`: each kernel's integral, or the events that one event adds."""
        return torch.tensordot(self.edges.diff(), self.kernels(), 1)

    def kernels(self) -> Tensor:
        """`(steps, M, M)`: their values at delays above `edges[k]`, and up to `edges[k + 1]`."""
        values = self.kernel((self.edges[1:] + self.edges[:-1]) / 2)
        if values.shape != (wanted := (len(self.edges) - 1, self.num_nodes, self.num_nodes)):
            raise InputError(f"kernel must return the shape {wanted}; got {tuple(values.shape)}.")
        if (
            has_values(values)
            and not ((seen := unwrapped(values)[0]) >= 0).mul(seen < torch.inf).all()
        ):
            place = (~((seen >= 0) & seen.isfinite())).nonzero()[0].tolist()
            target, source = place[-2:]
            raise InputError(
                f"The kernel from node {source} to node {target} has the value "
                f"{float(seen[*place]):g}. It must be finite and not "
                "negative. End with a softplus or, if training diverged, lower the learning rate."
            )
        return values.to(self.edges.dtype)

    def table(self) -> Tensor:
        """Row `(j + 1) * (steps + 2) + k + 1` is step `k` of the source `j`. Other rows are 0."""
        return F.pad(self.kernels().permute(2, 0, 1), (0, 0, 1, 1, 1, 0)).flatten(0, 1)

    def advance(self, state: History | None, gaps: Tensor, nodes: Tensor) -> History:
        state = History.after(state, gaps, nodes)
        return state.keeping(state.ages < self.reach)

    def intensity(self, state: History, gaps: Tensor) -> Tensor:
        steps = torch.bucketize(state.ages[:, None] + gaps[..., None], self.edges)
        rows = state.codes[:, None] * (len(self.edges) + 1) + steps
        added = F.embedding_bag(rows.flatten(0, 1), self.table(), mode="sum")
        return self.nu + added.view(*gaps.shape, -1)


def _resolution(gaps: Tensor, reach: float) -> float:
    """The tick to which the times were rounded, or 0 if the gaps show none that matters."""
    gaps = gaps[gaps <= reach].sort().values
    jumps = gaps.diff()
    if len(gaps) < FEWEST_GAPS or not len(jumps := jumps[jumps > reach * FINEST_TICK]):
        return 0.0
    ticks = gaps / jumps.min()
    return float(jumps.min()) if (ticks - ticks.round()).abs().max() < 0.1 else 0.0
