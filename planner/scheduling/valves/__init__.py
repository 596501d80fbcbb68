"""Schedules the pumps and inlet valves of tanks that fill from the top."""
