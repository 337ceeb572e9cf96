"""What researchers build methods of their own from."""
