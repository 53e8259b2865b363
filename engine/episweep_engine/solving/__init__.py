"""Simulation and optimal control of a block of cases, to a stated accuracy."""
