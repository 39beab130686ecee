"""Estimates of the complete-data loss from the recorded events.

Each route to them is written twice, on the rules in `softplus`: in torch for autograd, and as a
kernel that gives the solver a row's Hessian in closed form.
"""

from .unbiased import UnbiasedMissingLoss

__all__ = ["UnbiasedMissingLoss"]  # pickles from 0.1.0 look for it here
