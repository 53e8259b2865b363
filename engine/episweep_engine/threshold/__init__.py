"""Equilibria, R0 and stability for blocks of cases, in NumPy: nothing here is compiled."""
