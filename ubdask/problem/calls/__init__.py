"""What surrounds each call of a solver: its clock, the trail that it leaves, and the size of its batch."""
