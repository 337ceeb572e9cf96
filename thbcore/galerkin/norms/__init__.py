"""The norms of a spline, of its error and of its residual, per element.

Throughout this folder, a spline is given by its `coefficients` in the carriers of its space.
"""
