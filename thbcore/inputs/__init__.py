"""Case, study and geometry files, as people type and save them."""
