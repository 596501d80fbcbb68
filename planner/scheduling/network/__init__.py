"""Schedules the pumps of a bare EPANET network."""
