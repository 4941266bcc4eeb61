"""Plants and laws in the terms of other tools, and of stored files."""
