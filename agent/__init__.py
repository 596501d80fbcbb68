"""The program on each node: it runs its valves and pumps to the planner's timeline, and reports its readings."""
