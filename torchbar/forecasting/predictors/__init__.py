"""Fits the predictor of a network: a small regression that tracks its changing rates."""
