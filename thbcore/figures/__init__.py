"""Figures of single runs, and the look that all figures share."""
