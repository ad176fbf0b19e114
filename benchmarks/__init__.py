"""Speed and memory, each as a ratio measured in one run. `docs/speed.md` has the figures."""
