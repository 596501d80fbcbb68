"""Each day's water, energy and cost, added up from the readings."""
