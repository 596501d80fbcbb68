"""Demand: recovered from tank levels, forecast by the hour, and covered by a reserve."""
