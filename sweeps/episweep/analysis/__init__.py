"""Analyses of models and of results: plain functions that return xarray objects."""
