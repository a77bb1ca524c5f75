"""The base of the enums whose values users write, read and store."""

from enum import StrEnum


class TextEnum(StrEnum):
    """An enum whose members are equal to their text, and print as it.

    Users' code and stored files hold these values as plain strings, so compare them with `==`, not `is`.
    Printing as a string keeps messages and `Network.fingerprint` the same for a member and for its text.
    """

    def __repr__(self) -> str:
        return repr(self.value)
