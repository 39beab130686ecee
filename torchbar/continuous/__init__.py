"""Sequences, models and losses in event time, with no bins. It is plain PyTorch."""
