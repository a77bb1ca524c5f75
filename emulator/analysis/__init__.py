"""Questions about a network or a run: the verdict and its summary, `check` and `sweep`."""
