"""What every stage shares: checked arrays, and atomic writes."""
