"""Problems from other people's studies, against their best known answers: docs/gallery.md."""

from .section import problems
from .wider import boxes

__all__ = ["boxes", "problems"]
