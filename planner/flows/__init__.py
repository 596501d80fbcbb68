"""The flow into each tank, and the power drawn, for any combination of pumps and valves."""
