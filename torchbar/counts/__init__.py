"""The fit for counts, whose equations are linear. docs/counts-method.md derives them."""
