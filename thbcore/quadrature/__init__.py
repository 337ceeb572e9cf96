"""Gauss rules on pieces of elements, and the choice of those pieces."""
