"""The default fit under Lightning, which drives the Newton solver pass by pass."""
