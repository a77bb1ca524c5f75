"""`bittide check`: what to expect of a network, what may go wrong, and which settings would prevent it."""
