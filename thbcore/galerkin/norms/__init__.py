"""The norms of a spline, of its error and of its residual, per element."""
