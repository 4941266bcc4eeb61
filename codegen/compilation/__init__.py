"""From C to an imported module, by way of the cache."""
