"""The estimate loop and the fit loop: which tasks to start, and what to make of their results."""
