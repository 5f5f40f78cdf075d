"""Choosing the settings of a model-free descent: the grid, its cost, a forecast, the plan."""
