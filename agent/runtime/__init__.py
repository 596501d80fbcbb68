"""What both a node and the service run on: a clock, a watchdog and the connection to the broker."""
