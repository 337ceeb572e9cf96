"""Linear elasticity, in the plane and in solids."""
