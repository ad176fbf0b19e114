"""The default method: `plan.py` is one sample, and `pilot/` fixes what the samples do."""
