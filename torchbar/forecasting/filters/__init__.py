"""Filters and smoothers of the true events, given the recorded ones."""
