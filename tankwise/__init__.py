"""Plans and runs the pumps and valves of a rural water scheme."""
