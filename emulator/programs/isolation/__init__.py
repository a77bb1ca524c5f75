"""`isolate = true`: a Python application in an interpreter of its own.

The child runs an ordinary `Program`, hosted as on a node of a cluster, so the application behaves as it does
anywhere else. The parent passes each call on, and stands guard over the child. The two talk over the pipes,
greeting and messages of `external/`.

| module | job |
|---|---|
| `messages` | What the two sides say to each other. |
| `child` | The child's whole life. |
| `interpreter` | The child as its parent sees it: asking it, watching it and ending it. |
| `program` | The `Program` that stands for the child's. |
"""
