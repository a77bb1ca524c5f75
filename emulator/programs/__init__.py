"""`App` and `Script`, and the loading and calling of users' code."""
