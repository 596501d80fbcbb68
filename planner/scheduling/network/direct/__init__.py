"""The search for a directly pumped network, which has no tanks."""
