"""What can be said of a problem without running it, and of a run afterwards."""
