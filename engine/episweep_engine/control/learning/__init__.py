"""What a sweep learns from a few of its cases. `pilot.py` is the place to begin reading."""
