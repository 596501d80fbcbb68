"""One planning job, from its request to its stored plan."""
