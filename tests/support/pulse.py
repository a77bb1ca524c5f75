from emulator import App


class Pulse(App):
    """Sends one pulse on every link at `send`, or passes one on. Its result is when each source's came."""

    def setup(self):
        self.heard = {}

    def tick(self, now, inbox):
        arrived = [source for source, frame in inbox.items() if any(frame)]
        self.heard.update(dict.fromkeys(arrived, now))
        if now == self.start_tick + self.params["send"] if "send" in self.params else arrived:
            return dict.fromkeys(self.outputs, b"!")
        return None

    def result(self):
        return self.heard
