"""Designs: which cases to run."""
