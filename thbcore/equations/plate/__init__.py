"""Kirchhoff's plate, an equation of fourth order."""
