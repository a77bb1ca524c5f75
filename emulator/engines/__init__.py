"""The two ways to run a network in one process: `predict` for the clocks, the twin for the frames."""
