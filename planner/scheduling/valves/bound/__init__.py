"""The linear program that gives a lower bound on the cost, and a price for each tank's water."""
