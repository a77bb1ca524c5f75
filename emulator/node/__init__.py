"""The protocol by which processes play the model: stages, both timings, credit and the queues of frames.

Nothing here opens a socket or reads a clock. `node.py` is the place to start.
"""
