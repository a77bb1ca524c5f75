"""Processes and sockets: the loop of one node, its exporter, and the launcher of many nodes."""
