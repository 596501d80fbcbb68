"""Reading and writing the files that people bring, for the planner and the agent alike."""
