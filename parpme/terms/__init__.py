"""The equation on the mesh, m ∂t u = Σ A φ(u) + Σ r + s, with time still continuous."""
