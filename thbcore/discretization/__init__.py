"""What joins a case to the spline spaces: its first mesh, and splines on its physical domain."""
