"""Given functions of x and t: their averages, their integrals, and what they do between samples."""
