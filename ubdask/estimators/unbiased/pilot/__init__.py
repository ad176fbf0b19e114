"""The pilot of the default method. Read `planning.py` first."""
