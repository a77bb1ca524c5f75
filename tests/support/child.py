"""A command for tests, written from docs/languages.md alone. It does what `Mixer` in commands.py does.

Its parameters may hold Python statements to run on some occasion: "setup", "result", "end", or a tick's
number. The first argument, if there is one, is a statement to run before the greeting.
"""

import io
import json
import os
import signal
import struct
import sys
import time
import zlib

SETUP, BLOCK, LINK_DOWN, LINK_UP, RESULT, END = range(1, 7)
DONE, FRAMES, VALUE, FAIL = range(16, 20)
PRINT, RECORD, END_RUN, COUNT, GAUGE = range(32, 37)

requests = os.fdopen(int(os.environ["BITTIDE_IN_FD"]), "rb")
replies = os.fdopen(int(os.environ["BITTIDE_OUT_FD"]), "wb")


def take(layout):
    return struct.unpack(layout, body.read(struct.calcsize(layout)))


def take_text():
    return body.read(*take("<I")).decode()


def take_list(layout):
    return [(take_text(), *take(layout)) for _ in range(*take("<I"))]


def text(value):
    return struct.pack("<I", len(value.encode())) + value.encode()


def write(data):
    sys.stdout.flush()
    replies.write(data)
    replies.flush()


def send(kind, *fields):
    write(struct.pack("<II", kind, sum(map(len, fields))) + b"".join(fields))


def note(kind, *texts, tick=None):
    send(kind, struct.pack("<q", now if tick is None else tick), *map(text, texts))


def fail(reason):
    send(FAIL, struct.pack("<q", now), text(reason), *sent)
    sys.exit(1)


def hang():
    time.sleep(600)


def die(name):
    os.kill(os.getpid(), getattr(signal, name))


def occasion(name):
    exec(params.get(str(name), ""), globals())


version = 1
exec("".join(sys.argv[1:2]))
write(b"bittide\0" + struct.pack("<I", version))
assert requests.read(12) == b"bittide\0\1\0\0\0"
sent = []
changes = []
while len(header := requests.read(8)) == 8:
    kind, length = struct.unpack("<II", header)
    body = io.BytesIO(requests.read(length))
    if kind == SETUP:
        now, seed = take("<qQ")
        node, folder, params = take_text(), take_text(), json.loads(take_text())
        inputs, outputs, nodes = take_list("<IqI"), take_list("<IqI"), take_list("<q")
        told = [node, now, seed, inputs, outputs, nodes]
        state = zlib.crc32(node.encode())
        occasion("setup")
        send(DONE)
    elif kind == BLOCK:
        first, count = take("<qI")
        read = [[body.read(size) for _ in range(count)] for _, size, _, _ in inputs]
        sent = [bytearray() for _ in outputs]
        for now in range(first, first + count):
            occasion(now)
            state = zlib.crc32(b"".join(frames[now - first] for frames in read), state)
            for frames, (peer, size, _, _) in zip(sent, outputs, strict=True):
                frames += (peer.encode() + state.to_bytes(4, "little")).ljust(size, b"+")[:size]
        send(FRAMES, struct.pack("<qI", first, count), *sent)
        sent = []
    elif kind in (LINK_DOWN, LINK_UP):
        now, position, *latency = take("<qIq" if kind == LINK_UP else "<qI")
        changes.append([now, inputs[position][0], *latency])
        send(DONE)
    elif kind == RESULT:
        answer = json.dumps({"told": told, "state": state, "changes": changes})
        occasion("result")
        send(VALUE, text(answer))
    else:
        occasion("end")
        break
