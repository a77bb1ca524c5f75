"""Datagrams, and a reliable stream made of them. Nothing here opens a socket or reads a wall clock."""
