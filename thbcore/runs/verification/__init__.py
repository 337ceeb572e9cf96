"""The audit of a stored run, which checks its values and the statements of the paper on it.

`trace` computes everything again from the stored case, meshes and coefficients. `statements` judges
the results, and `verify` is the entry point.
"""
