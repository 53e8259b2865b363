"""Sequential quadratic programming in a plan's decisions. `methods/sqp.py` is its way in.

`search` has the iteration, and says how the other files serve it.
"""
