"""What happens next, and what was missed: filtering, smoothing and forecasts."""

from .filter import FilterResult
from .forecast import Totals

__all__ = ["FilterResult", "Totals"]
