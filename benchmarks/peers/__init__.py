"""Other libraries on the same cases. Each runs in an environment of its own."""
