"""A mixed-integer model of a small network, to compare with the search or to start it."""
