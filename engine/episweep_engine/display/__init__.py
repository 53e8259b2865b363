"""A model's equations, optimality conditions and R0, as text, LaTeX and MathML."""

from .derivation import optimality, statement
from .description import describe
from .mathml import model_html, sections_html

__all__ = ["describe", "model_html", "optimality", "sections_html", "statement"]
