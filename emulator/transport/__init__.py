"""The wire format and a reliable stream over datagrams. No sockets and no wall clock."""
