"""Carries out a forecast: reads the run, poses the scenario, gets it solved and stored, and words the answer."""
