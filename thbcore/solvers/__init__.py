"""A system in, a vector out."""
