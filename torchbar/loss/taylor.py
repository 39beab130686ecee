"""The paper's truncated loss, from cumulants. Shapes are those of `exact`."""

import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import InputError
from ..support.values import has_values, is_mapped
from .precision import widest_float
from .softplus import taylor_coefficients
from .subsets import by_subsets, subsets_suit
from .transforms import Function, Operation

LARGEST_TERM = {torch.float64: 1e7, torch.float32: 1e2}  # that may cancel in each type
CELLS_IN_CACHE = 2**18


def taylor_softplus(
    inputs: Tensor, A: Tensor, nu: Tensor, p: Tensor, mean: Tensor, q: int, summed: bool
) -> Tensor:
    """The estimate of the degree-`q` polynomial."""
    q = max(q - q % 2, 1)  # odd terms past the first vanish
    coefficients = taylor_coefficients(q)
    factors = _cumulant_factors(1 / p, q)

    widest = widest_float(A.device)
    if q > 4 and has_values(A):
        # High cumulants are huge and all but cancel in the moments.
        highest = factors[-1].abs() if p.ndim == 1 else factors[-1].abs().amax(0)
        largest = abs(coefficients[q]) * (A.detach().abs() ** q * highest).sum(1).max()
        if not largest <= LARGEST_TERM[widest] and A.isfinite().all():
            if not subsets_suit(inputs, p, len(A)):
                raise InputError(
                    f"The degree-{q} loss cannot be computed accurately for weights this strong. "
                    "Use q='exact', a lower q, or smaller rows of A."
                )
            polynomial = partial(_horner, coefficients)
            values = by_subsets(polynomial, inputs.to(widest), A.to(widest), nu.to(widest), p).to(A)
            return values.sum() if summed else values
        if largest > 10 or q > 8:
            inputs = inputs.to(widest)
    elif q > 4:
        inputs = inputs.to(widest)

    # Cumulant n + 2 is events[n] times tables[n].
    power = weights = A.to(inputs)
    events, tables, mean = [], [], mean.to(inputs)
    for factor in factors[1:]:
        power = power * weights
        events.append(inputs if p.ndim == 1 else inputs * factor.to(inputs))
        tables.append(power * factor.to(inputs) if p.ndim == 1 else power)
    if not summed or not tables:
        values = _polynomial(coefficients, [mean, *map(F.linear, events, tables)])
        return (values.sum() if summed else values).to(A)

    # The last cumulant enters linearly, so its total needs no matrix product.
    last = coefficients[q] * (tables.pop().sum(0) @ events.pop().sum(0))
    total: Function = partial(_total, coefficients)
    large = has_values(mean) and mean.numel() >= CELLS_IN_CACHE
    if tables and large and mean.requires_grad and not is_mapped(mean):
        fused = _FusedTotal(coefficients)
        total = Operation(total, 0, fused.value, fused.gradient)
    return (total(mean, *events, *tables)[0] + last).to(A)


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


def _moments(cumulants: list[Tensor], q: int) -> dict[int, Tensor]:
    """Moments 1 to `q`. The last cumulant may be left out, and then counts as zero."""
    moments = {1: cumulants[0]}
    for n in range(2, q + 1):
        if n <= len(cumulants):
            moment = torch.addcmul(cumulants[n - 1], moments[n - 1], cumulants[0])
        else:
            moment = moments[n - 1] * cumulants[0]
        for k in range(2, n):
            times = math.comb(n - 1, k - 1)
            moment = torch.addcmul(moment, cumulants[k - 1], moments[n - k], value=times)
        moments[n] = moment
    return moments


def _polynomial(coefficients: tuple[float, ...], cumulants: list[Tensor]) -> Tensor:
    moments = _moments(cumulants, len(coefficients) - 1)
    terms = (coefficients[n] * moment for n, moment in moments.items() if coefficients[n])
    return sum(terms, cumulants[0].new_full((), coefficients[0]))


def _sum_of_terms(coefficients: tuple[float, ...], moments: dict[int, Tensor]) -> Tensor:
    terms = (coefficients[n] * moment.sum() for n, moment in moments.items() if coefficients[n])
    return sum(terms, moments[1].new_full((), coefficients[0] * moments[1].numel()))


def _total(coefficients: tuple[float, ...], mean: Tensor, *factors: Tensor) -> tuple[Tensor]:
    """The polynomial's total, less the last cumulant. `factors` is the events, then the tables."""
    half = len(factors) // 2
    cumulants = [mean, *map(F.linear, factors[:half], factors[half:])]
    return (_sum_of_terms(coefficients, _moments(cumulants, len(coefficients) - 1)),)


class _FusedTotal:
    """`_total` and its gradient in one pass, a block at a time: memory traffic is the main cost.

    The derivative of moment `n` by cumulant `k` is `comb(n, k)` times moment `n - k`.
    """

    def __init__(self, coefficients: tuple[float, ...]) -> None:
        self.coefficients = coefficients

    def value(self, mean: Tensor, *factors: Tensor) -> tuple[Tensor]:
        half, length = len(factors) // 2, max(CELLS_IN_CACHE // mean.shape[1], 256)
        tables, total = factors[half:], mean.new_zeros(())
        self.of_mean, self.of_tables = torch.empty_like(mean), [*map(torch.zeros_like, tables)]
        scratch = torch.empty_like(mean[:length])
        for start in range(0, len(mean), length):
            block = slice(start, start + length)
            events = [each[block] for each in factors[:half]]
            cumulants = [mean[block], *map(F.linear, events, tables)]
            moments = _moments(cumulants, len(self.coefficients) - 1)
            total += _sum_of_terms(self.coefficients, moments)
            self._slope(1, moments, self.of_mean[block])
            for k, (each, gradient) in enumerate(zip(events, self.of_tables, strict=True), 2):
                gradient.addmm_(self._slope(k, moments, scratch[: len(each)]).T, each)
        return (total,)

    def _slope(self, k: int, moments: dict[int, Tensor], out: Tensor) -> Tensor:
        out.fill_(self.coefficients[k])
        for n, coefficient in enumerate(self.coefficients):
            if n > k and coefficient:
                out.add_(moments[n - k], alpha=coefficient * math.comb(n, k))
        return out

    def gradient(self, *tensors: Tensor) -> list[Tensor | None]:
        upstream, of_events = tensors[-1], [None] * len(self.of_tables)
        return [upstream * self.of_mean, *of_events, *(upstream * x for x in self.of_tables)]
