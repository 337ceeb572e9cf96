"""Forms: integrands of u and v, and their coefficients in an element's own coordinates."""
