"""Fits the predictor of a network: a small regression that follows its moving rates."""
