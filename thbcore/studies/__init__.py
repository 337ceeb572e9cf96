"""Studies: from a study file to the plan of its runs.

A study is a named set of runs, one for each combination of the values in a grid of parameters.
"""
