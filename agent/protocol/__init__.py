"""The MQTT messages between a node and the planner. Both sides import this package."""
