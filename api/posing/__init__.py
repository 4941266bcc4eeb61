"""From a plant and a cost to what the runtime solves."""
