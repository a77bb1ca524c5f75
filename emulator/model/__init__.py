"""Clocks, buffers, controllers and a node's state machine. No sockets and no wall clock."""
