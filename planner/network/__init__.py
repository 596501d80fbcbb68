"""Pump scheduling for a bare EPANET network. Start at `planner.plan_network`."""
