"""The scheduler for tanks on the mains where some devices are worked by hand, by a float or by radio."""
