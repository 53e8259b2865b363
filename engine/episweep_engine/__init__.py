"""From model text to answers for one block of cases, on NumPy arrays."""
