"""Problems from other people's studies, against their best known answers: docs/published.md."""

from .section import problems
from .wider import boxes

__all__ = ["boxes", "problems"]
