"""The parts of the fit loop."""
