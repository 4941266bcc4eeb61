"""Tables of starts and of results."""
