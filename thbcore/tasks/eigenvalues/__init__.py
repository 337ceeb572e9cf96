"""The task of finding eigenvalues."""
