"""The version, apart from `__init__` so that the modules which that imports can read it."""

__version__ = "0.2.0"
