"""The planning service: what to plan when, and how a plan safely reaches the nodes."""
