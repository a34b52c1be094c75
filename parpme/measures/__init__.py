"""Numbers that are measured on a field: at points, on walls, and over the cells."""
