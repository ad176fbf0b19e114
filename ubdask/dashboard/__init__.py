"""Bokeh panels over a run's snapshot."""
