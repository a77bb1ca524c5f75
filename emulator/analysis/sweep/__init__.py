"""`bittide sweep`: predictions over every combination of some settings and seeds."""
