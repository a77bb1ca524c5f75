"""Applications: the interface, the code that drives one, the scheduler and the bundled ones."""
