"""Solvers that are not Python functions."""
