"""From a `Problem` to a `Run`."""
