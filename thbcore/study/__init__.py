"""Studies: from a study file to the plan of its runs."""
