"""Speed and memory, each as a ratio of things measured in one run. docs/performance.md has the method."""
