"""Answers worked out in one process: predict, twin, the steady state and convergence."""
