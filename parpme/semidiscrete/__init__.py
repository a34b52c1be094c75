"""The equation on the grid, with time still continuous."""
