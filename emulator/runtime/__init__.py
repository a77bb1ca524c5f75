"""Processes and sockets: the loop of one node, and the launcher of many."""
