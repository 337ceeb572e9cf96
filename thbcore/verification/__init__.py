"""The statements of the paper, checked on a stored run."""
