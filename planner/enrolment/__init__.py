"""Who may talk to the planner: its signing keys, each scheme's nodes, and the broker's entries for them."""
