"""What a run leaves or shows: its directory, metrics, terminal view and report."""
