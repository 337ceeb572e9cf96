"""A case's first mesh, and splines on its domain."""
