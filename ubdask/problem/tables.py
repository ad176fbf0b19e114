"""Keeps `ubdask.problem.tables.read_columns`, which the manual documents, where programs import it from."""

from ubdask.tables.columns import read_columns

__all__ = ["read_columns"]
