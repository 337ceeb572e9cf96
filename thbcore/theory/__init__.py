"""The constants and the hypotheses of the convergence theorem."""
