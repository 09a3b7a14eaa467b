"""When a run saves, where its steps must stop, and how long they may be."""
