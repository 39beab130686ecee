"""Filters that follow the true binary events through time, given the recorded ones."""
