"""The optimiser's steps, as pure functions of its state."""
