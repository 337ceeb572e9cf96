"""The equation of the paper, with convection and reaction."""
