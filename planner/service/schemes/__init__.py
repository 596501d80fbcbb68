"""The scheme files that a service runs, and their stored versions."""
