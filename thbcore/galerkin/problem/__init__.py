"""A problem on its domain: its data as expressions, checked and ready to be sampled."""
