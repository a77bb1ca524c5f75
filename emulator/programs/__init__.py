"""`App`, `Script` and `Actor`, and the loading and calling of users' code."""
