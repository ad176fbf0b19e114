"""The built-in problems. Each is a module with a function `build(data=None, **options)`."""
