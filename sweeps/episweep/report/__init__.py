"""Results for people: one HTML page, and CSV."""
