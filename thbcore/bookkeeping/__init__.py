"""What a study folder's results were made from, whether they are up to date, and who writes them."""
