"""The equation with its data, the catalogue, and the case."""
