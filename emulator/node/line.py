"""Frames on their way from one place to the next, in which a stretch of idle frames takes no room."""

from __future__ import annotations

from collections import deque

_ZEROS = bytes(1 << 21)  # never written, so the system gives it no memory
_WORTH_A_COUNT = bytes(1024)  # fewer zeros than these cost less as bytes than as a count of their own


class Line:
    """A first-in, first-out queue of bytes. It keeps *pieces*, and whatever lies between them is zeros.

    A *position* counts bytes from the first that the line ever held. Pieces are kept as they are given, so
    one that is taken whole is never copied.

    One thread may put while another takes. Only the one moves `end`, and only the other moves `start`.
    """

    __slots__ = ("busy_end", "end", "pieces", "start")

    def __init__(self) -> None:
        self.start = 0  # the position of the next byte to be taken
        self.end = 0  # and of the next to be put
        self.busy_end = 0  # where the latest piece ends, even if it has been taken
        self.pieces: deque[tuple[int, bytes]] = deque()  # each with its position; credit bounds them

    def __len__(self) -> int:
        return self.end - self.start

    def put(self, data: bytes) -> None:
        """Add bytes as they are."""
        if data:
            self.pieces.append((self.end, data))
            self.end += len(data)
            self.busy_end = self.end

    def put_zeros(self, length: int) -> None:
        self.end += length

    def put_unless_zeros(self, data: bytes) -> None:
        """As `put`, but bytes that are all zero are only counted."""
        if _ZEROS.startswith(data):
            self.end += len(data)
        else:  # `put`, written out, since this runs for every batch
            self.pieces.append((self.end, data))
            self.end += len(data)
            self.busy_end = self.end

    def put_sparse(self, data: bytes) -> None:
        """As `put_unless_zeros`, and a long stretch of zeros at either end is only counted too."""
        if _ZEROS.startswith(data):
            self.end += len(data)
            return
        stop = self.end + len(data)
        if data.startswith(_WORTH_A_COUNT):
            data = data.lstrip(b"\0")
            self.end = stop - len(data)
        self.put(data.rstrip(b"\0") if data.endswith(_WORTH_A_COUNT) else data)
        self.end = stop

    def zeros_ahead(self) -> int:
        """How many bytes come before the first piece, or in all if there is none."""
        end = self.end  # read first, since a piece may come meanwhile
        if self.pieces:
            return max(self.pieces[0][0] - self.start, 0)
        return end - self.start

    def take_run(self, most_bytes: int, most_zeros: int) -> bytes | int:
        """Remove what comes first, up to the next change: pieces as their bytes, or zeros as their count."""
        if self.pieces:
            position, data = self.pieces[0]
            length = len(data)
            if position == self.start and position + length == self.end and length <= most_bytes:
                self.pieces.popleft()  # the usual case, of one batch that fits
                self.start += length
                return data
        if most_bytes and (zeros := min(self.zeros_ahead(), most_zeros)):
            self.start += zeros
            return zeros
        return self.take(self._busy_ahead(most_bytes))

    def _busy_ahead(self, most: int) -> int:
        """How many bytes come before the first gap between pieces, up to `most`."""
        stop = self.start
        for i in range(len(self.pieces)):  # an iterator would not survive another thread's `put`
            position, data = self.pieces[i]
            if position > stop or stop - self.start >= most:
                break
            stop = position + len(data)
        return min(stop - self.start, most)

    def take(self, length: int) -> bytes:
        """Remove and return the first bytes, which must be here."""
        pieces = self.pieces
        start = self.start
        stop = start + length
        self.start = stop
        if pieces:
            position, data = pieces[0]
            if position == start and len(data) == length:
                pieces.popleft()
                return data
        parts = []
        while pieces:
            position, data = pieces[0]
            if position >= stop:
                break
            if position > start:
                parts.append(bytes(position - start))
                start = position
            parts.append(data[start - position : stop - position])
            start = position + len(data)
            if start > stop:
                break
            pieces.popleft()
        if start < stop:
            parts.append(bytes(stop - start))
        return b"".join(parts)

    def drop(self, length: int) -> None:
        """Remove the first bytes, which must be here."""
        self.start += length
        pieces = self.pieces
        while pieces and pieces[0][0] + len(pieces[0][1]) <= self.start:
            pieces.popleft()

    def clear(self) -> None:
        self.drop(self.end - self.start)
