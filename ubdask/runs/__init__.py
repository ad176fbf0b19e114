"""The estimate loop, the fit loop and the handle on a run."""
