"""Estimates of a model's inputs from counts."""
