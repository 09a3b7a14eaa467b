"""What a simulation returns, and the files that hold it."""
