"""A fitted network of either family, what it keeps of its fit, and its file."""
