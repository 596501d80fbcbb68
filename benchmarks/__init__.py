"""Measurements of speed, memory and plan quality. Each runs as `make bench-NAME`."""
