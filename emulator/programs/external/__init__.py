"""A `command`: an application in any language, in a process of its own.

To the rest of the emulator, such a child is an ordinary `App`, whose methods happen to send messages.

| module | job |
|---|---|
| `protocol` | The bytes on the pipes, as docs/languages.md describes them. It does no I/O. |
| `process` | Starting a child, waiting for it, collecting what it prints, and ending it. |
| `conversation` | A request and its reply, and how long each wait may last. |
| `command` | The `App` that stands for a `command`. It puts the child's failures into words. |
"""
