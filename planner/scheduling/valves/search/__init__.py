"""The search for an order of states, and for the times between them."""
