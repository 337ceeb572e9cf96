"""The boundary value problem: expressions, geometry and catalogue."""
