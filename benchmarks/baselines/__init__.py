"""Other ways to plan a scheme, to measure ours against."""
