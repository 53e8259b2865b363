"""Cost-effectiveness of strategies."""

from .strategies import strategies

__all__ = ["strategies"]
