"""The paper's truncated loss, from cumulants. Shapes are those of `exact`."""

import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import InputError
from .softplus import taylor_coefficients
from .subsets import by_subsets, subsets_suit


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
            if not subsets_suit(inputs, p, len(A)):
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
