"""Data on elements and faces, and the Galerkin system that they make."""
