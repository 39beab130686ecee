"""A fit as it is posed: the parts that stay the same from pass to pass."""

import numpy as np

from ..checks import listing
from ..data.windows import Observations
from .options import Options
from .rates import Rates
from .stream import Stream
from .tuning import Tuning


class Problem:
    """Observations and options, checked against each other.

    Attributes:
        allowed: The features that each row may use.
    """

    def __init__(self, seen: Observations, options: Options, streaming: bool = False) -> None:
        self.options, self.nodes = options, seen.events.nodes
        self.observations, self.events, self.family = seen, seen.events, seen.family
        self.stream = Stream(seen, options, streaming)
        self.num_steps = self.stream.num_steps
        self.design, self.rates = self.stream.design, Rates(self.stream)
        self.allowed = options.permitted(self.nodes, self.design.num_features) & self.rates.usable
        self.allowed[self.rates.constant] = False
        self.tuning = Tuning(options, self.rates, self.allowed)

    def first_nu(self) -> np.ndarray:
        nu = self.family.link(self.rates.rate)
        if self.options.nu is not None:
            return np.full_like(nu, self.options.nu)
        # A polynomial has to start where it still looks like softplus.
        return nu if self.design.q == "exact" else np.where(self.rates.constant, nu, nu.clip(-1, 1))

    def names(self, which: np.ndarray) -> list[str]:
        return [self.nodes[j] for j in np.arange(len(self.nodes))[which]]

    def explain_overflow(self, targets: np.ndarray) -> str:
        return (
            f"The loss of {listing(self.names(targets))} is not finite, with q={self.design.q!r} "
            f"and p down to {self.rates.given_p.min():g}. "
            "Try q='exact', a larger p or a smaller radius."
        )
