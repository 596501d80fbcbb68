"""The simulated water, whose flows and demand differ from the scheme file's. Begin with model.py."""
