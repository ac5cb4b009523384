"""What tests of uploads send."""

import io

LARGE = (1 << 20) + 1000  # bytes: more than one piece, on every backend
LARGE_FOR_A_SHELL = 300_000  # likewise in a container or a pod, where files go in slowly


class Source(io.BytesIO):
    """A file that calls `at_end` when a read finds nothing left."""

    def __init__(self, data, at_end):
        super().__init__(data)
        self._at_end = at_end

    def read(self, size=-1):
        piece = super().read(size)
        if not piece:
            self._at_end()
        return piece
