"""Unbiased estimates of `softplus(nu + A x)` from a thinned `x`, by cumulants or by subsets.

Throughout, `inputs` is `(N, D)` and holds 0 and 1, `A` is `(M, D)`, `nu` is `(M,)` or `(N, M)`,
and `p` is `(D,)` in float64. `mean` is the estimated logit, `nu + A (inputs / p)`. Results are
`(N, M)`, or their total if `summed`.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .checks import InputError
from .fourier import Bits, curved_part
from .softplus import taylor_coefficients

FEW_SUBSETS = 8  # a step, on average
SMALL_PROBLEM = 2**18  # subsets times nodes
MOST_CANCELLATION = 1e5


def exact_loss(
    inputs: Tensor, observed: Tensor, A: Tensor, nu: Tensor, p: Tensor, summed: bool
) -> Tensor:
    """The whole loss with no truncation. `observed` is the estimate of the targets, `(N, M)`."""
    if _subsets_suit(inputs, p, len(A)):
        curved, share = by_subsets(lambda y: -F.logsigmoid(-y), inputs, A, nu, p), 0.0
    elif A.isfinite().all() and nu.isfinite().all():
        curved, share = curved_part(inputs, A, nu, p, summed), 0.5
    else:
        curved, share = A.new_tensor(math.nan), 0.0

    scaled = A / p.to(A)
    if not summed:
        return curved + (share - observed) * F.linear(inputs, scaled, nu)
    # The rest is linear, so its total needs the data alone multiplied, and no backward product.
    slope = share - observed
    total = (scaled.T * Bits(inputs).times(slope, transposed=True)).sum()
    return curved.sum() + total + (nu * (slope if nu.ndim > 1 else slope.sum(0))).sum()


def _subsets_suit(inputs: Tensor, p: Tensor, num_rows: int) -> bool:
    subsets = (inputs @ (p < 1).to(inputs)).double().exp2()
    cheap = subsets.mean() <= FEW_SUBSETS or subsets.sum() * num_rows <= SMALL_PROBLEM
    return bool(cheap) and _cancellation(inputs, p) <= MOST_CANCELLATION


def _cancellation(inputs: Tensor, p: Tensor) -> float:
    """The largest sum of the absolute subset weights at any step."""
    return (inputs @ (2 / p - 1).log().to(inputs)).max().exp().item()


def by_subsets(
    function: Callable[[Tensor], Tensor], inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor
) -> Tensor:
    """Sum `function` over the subsets of each step's events, with the signed weights."""
    result_dtype = A.dtype
    if _cancellation(inputs, p) > 16:
        inputs, A, nu = inputs.double(), A.double(), nu.double()
    thinned = (p < 1).to(inputs)
    base = F.linear(inputs * (1 - thinned), A) + nu
    uncertain = inputs * thinned
    sizes = uncertain.sum(1).long()

    parts, order = [], []
    for size in sizes.unique().tolist():
        steps = (sizes == size).nonzero().flatten()
        events = uncertain[steps].nonzero()[:, 1].view(len(steps), size)
        codes = torch.arange(2**size, device=A.device)
        kept = (codes[:, None] >> torch.arange(size, device=A.device)) & 1 == 1
        inverse = (1 / p).to(A)[events][:, None]
        weights = torch.where(kept, inverse, 1 - inverse).prod(-1, keepdim=True)
        logits = base[steps, None] + kept.to(A) @ A.T[events]
        parts.append((weights * function(logits)).sum(1))
        order.append(steps)
    return torch.cat(parts)[torch.cat(order).argsort()].to(result_dtype)


def taylor_softplus(
    inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor, mean: Tensor, q: int, summed: bool
) -> Tensor:
    """The estimate of the degree-`q` polynomial."""
    q = max(q - q % 2, 1)  # odd terms past the first vanish
    coefficients = taylor_coefficients(q)
    factors = _cumulant_factors(1 / p, q)

    if q > 4 and not torch.compiler.is_compiling():
        # High cumulants are huge and all but cancel in the moments.
        largest = abs(coefficients[q]) * (A.detach().abs() ** q * factors[-1].abs()).sum(1).max()
        if largest > 1e7 and A.isfinite().all():
            if not _subsets_suit(inputs, p, len(A)):
                raise InputError(
                    f"The degree-{q} loss cannot be computed accurately for weights this strong. "
                    "Use q='exact', a lower q, or smaller rows of A."
                )
            polynomial = partial(_horner, coefficients)
            values = by_subsets(polynomial, inputs.double(), A.double(), nu.double(), p).to(A)
            return values.sum() if summed else values
        if largest > 10 or q > 8:
            inputs = inputs.double()
    elif q > 4:
        inputs = inputs.double()
    return _by_cumulants(inputs, A.to(inputs), mean.to(inputs), factors, coefficients, summed).to(A)


def _horner(coefficients: tuple[float, ...], y: Tensor) -> Tensor:
    value = torch.zeros_like(y)
    for coefficient in reversed(coefficients):
        value = value * y + coefficient
    return value


def _cumulant_factors(x: Tensor, q: int) -> list[Tensor]:
    """The first `q` cumulants of a Bernoulli variable with "probability" `x`."""
    factors = [x]
    for n in range(2, q + 1):  # all its moments equal x
        factors.append(x * (1 - sum(math.comb(n - 1, k) * factors[k] for k in range(n - 1))))
    return factors


def _by_cumulants(
    inputs: Tensor,
    A: Tensor,
    mean: Tensor,
    factors: list[Tensor],
    coefficients: tuple[float, ...],
    summed: bool,
) -> Tensor:
    q = len(factors)
    power, tables = A, []
    for factor in factors[1:]:
        power = power * A
        tables.append(power * factor.to(A))

    # The last cumulant enters linearly, so its total needs no matrix product.
    last = tables.pop() if summed and tables else None
    cumulants = [mean, *(F.linear(inputs, table) for table in tables)]

    moments = {1: mean}
    for n in range(2, q + 1):
        moment = moments[n - 1] * mean
        for k in range(2, n):
            moment.addcmul_(cumulants[k - 1], moments[n - k], value=math.comb(n - 1, k - 1))
        moments[n] = moment.add_(cumulants[n - 1]) if n <= len(cumulants) else moment

    terms = [(coefficients[n], moment) for n, moment in moments.items() if coefficients[n]]
    if not summed:
        return sum((c * moment for c, moment in terms), mean.new_tensor(coefficients[0]))
    total = sum((c * m.sum() for c, m in terms), mean.new_tensor(coefficients[0] * mean.numel()))
    return total if last is None else total + coefficients[q] * (last.sum(0) @ inputs.sum(0))
