"""Adaptive Gauss quadrature for data that have kinks, singularities or thin layers.

A *piece* is a box inside an element or face, its *owner*, and has one Gauss rule. A *surface* is
the zero set of a function, across which the data are not smooth. A *cell* is a part of an element
between surfaces. `partition` cuts elements into cells, and `adaptive` cuts elements or cells into
pieces until the rule resolves the data on each.
"""
