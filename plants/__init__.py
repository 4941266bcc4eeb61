"""Published plants."""
