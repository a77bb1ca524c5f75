"""n0 ends the run once every node has reported for duty. The bug: they report once, as they start."""

from emulator import Actor


class Member(Actor):
    def setup(self):
        self.present = {"n0"}
        if self.node != "n0":
            self.on_timer("report")

    def on_timer(self, name):
        self.send("n0", "here")
        if self.params["mended"]:
            self.set_timer("report", 300)

    def on_message(self, source, message):
        self.present.add(source)
        if self.present == set(self.start_ticks):
            self.end_run()


def check(result):
    assert result.summary["ended_by"], "the group never formed"
