"""Finding a design's cases in earlier stores, and copying them."""
