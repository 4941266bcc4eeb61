"""The derivatives of an optimum in its start and in the parameters."""
