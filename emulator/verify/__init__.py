"""A finished run, checked against its twin, its prediction and the laws of the model."""
