"""How each scheme stands: its status, its alarms and its daily totals."""
