"""What a run will ask of a cluster: its size, memory, time and threads."""
