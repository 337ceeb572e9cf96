"""From a form to its matrix, a solution and its norms. It knows no case and no equation."""
