"""One page of HTML for a result, which opens from disk."""
