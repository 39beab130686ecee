"""Inference for a fit: tests of edges, residual checks, and adjustment for shared input."""
