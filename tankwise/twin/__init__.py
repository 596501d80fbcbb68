"""A simulated scheme around the real controllers, for the demo, `simulate` and the tests."""
