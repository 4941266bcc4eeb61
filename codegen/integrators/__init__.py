"""The methods that integrate a period. Each is one file here, and one line of registry.py."""
