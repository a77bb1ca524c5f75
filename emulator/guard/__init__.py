"""What a process that runs users' code cannot do for itself, and another does for it.

Native code may keep Python's global lock for minutes, never return, or crash. No thread of that process can
then say so, answer its peers or end its children. So the process shows where it is in shared memory, on a
`Beacon`, and has Python's fault handler ready to write its stack to a file. Another process keeps a `Watch`
on both.

On a cluster that other process is the fork server. The twin and `bittide node` have no parent of ours, so
they start one as a child: `client.py` is their side of that, and `process.py` is the child.
"""
