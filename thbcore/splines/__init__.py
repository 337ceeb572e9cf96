"""Knots, hierarchical meshes and hierarchical spline spaces."""
