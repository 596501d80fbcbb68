"""Measuring the few states that matter, through the nodes or with a field sheet."""
