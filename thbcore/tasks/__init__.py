"""What a run is to find: one folder for each task."""
