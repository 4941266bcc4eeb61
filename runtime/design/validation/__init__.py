"""The parts of a validation. `runtime/design/evidence.py` joins them."""
