"""Where released programs import the Lightning module from."""

from .newton.module import NetworkModule

__all__ = ["NetworkModule"]
