"""Where an epidemic takes place. Users hold a `Domain`, and the package works on its `Sites`."""
