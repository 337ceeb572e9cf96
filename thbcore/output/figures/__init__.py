"""Figures and VTK files of single runs, and the style and layout that all figures share."""
