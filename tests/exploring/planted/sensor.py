"""n0 sends a reading on every tick, in raw frames. The bug: two flipped bits can keep its checksum."""

import zlib

from emulator import App


class Sensor(App):
    def sealed(self, body):
        check = zlib.crc32(body) if self.params["mended"] else sum(body) % 256
        return body + check.to_bytes(4 if self.params["mended"] else 1)

    def tick(self, now, inbox):
        if self.node == "n0":
            return dict.fromkeys(self.outputs, self.sealed(b"R" + (now % 100).to_bytes(3)))
        frame = inbox["n0"]
        if frame.startswith(b"R") and frame.startswith(self.sealed(frame[:4])):
            assert int.from_bytes(frame[1:4]) < 100, "a reading that was never sent"
        return {}
