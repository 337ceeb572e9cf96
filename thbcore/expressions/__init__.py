"""Expressions: their grammar, graph, derivatives and bounds."""
