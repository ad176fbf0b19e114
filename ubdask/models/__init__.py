"""The built-in problems, and finding a problem by name."""
