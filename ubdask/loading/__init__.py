"""A problem from its name or from a run file."""
