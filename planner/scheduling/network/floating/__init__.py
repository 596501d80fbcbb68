"""The search for a network whose tanks float on the mains."""
