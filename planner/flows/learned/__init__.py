"""Flows learned from measurements: a model for the states not measured, and daily refinement from telemetry."""
