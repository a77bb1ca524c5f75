"""Processes and sockets: all that turns the nodes of `node/` into a running cluster.

    the user's process      `launcher` starts the fork server, and passes on what the nodes report
      the fork server       `forkserver` binds the sockets, forks the nodes, and sees them all end
        a node's process    `child` talks to the fork server, and `worker` is the node's loop

`standalone` runs the same loop in the calling process, as `bittide node` and containers do.
"""
