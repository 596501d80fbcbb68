"""What a node and the planner say to each other. This is all that the planner imports from the agent."""
