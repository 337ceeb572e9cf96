"""Matrices and loads from samples, and the Galerkin system of a mesh."""
