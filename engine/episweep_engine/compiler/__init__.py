"""From a checked model to machine code: formulas are generated, and cached on disk."""
