"""A client repeats each payment until the bank confirms it. The bug: the bank books a repeat again."""

from emulator import Actor

PAYMENTS = 8


class Payer(Actor):
    def setup(self):
        self.confirmed = 0
        self.booked = []
        if self.node == "n0":
            self.on_timer("pay")

    def on_timer(self, name):
        self.send("n2", self.confirmed)
        self.set_timer("pay", 400)

    def on_message(self, source, number):
        if self.node == "n2":
            if not (self.params["mended"] and number in self.booked):
                self.booked.append(number)
            self.send(source, number)
        elif number == self.confirmed:
            self.confirmed += 1
            self.cancel_timer("pay")
            if self.confirmed < PAYMENTS:
                self.on_timer("pay")

    def result(self):
        return self.booked


def check(result):
    assert result.results["n2"] == list(range(PAYMENTS)), "each payment is booked once"
