"""Walks the tags of a mat file as SciPy will, since a damaged tag crashes its reader outright."""

import math
import struct
import zlib
from pathlib import Path

MATRIX, COMPRESSED = 14, 15
DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
COMPLEX = 0x800


def check_tags(path: Path) -> None:
    """Raises on damage."""
    content = memoryview(path.read_bytes())
    if 0 in content[:4]:  # version 4 has no tags
        return
    order, position = "<" if content[126:128] == b"IM" else ">", 128
    while position < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        variable = content[position:]
        if kind == COMPRESSED:
            variable = memoryview(zlib.decompressobj().decompress(variable[8 : 8 + size]))
        _Walker(variable, order).matrix()
        position += 8 + size


class _Walker:
    def __init__(self, content: memoryview, order: str) -> None:
        self.content, self.order, self.position = content, order, 0

    def pair(self) -> tuple[int, ...]:
        self.position += 8
        return struct.unpack_from(f"{self.order}II", self.content, self.position - 8)

    def data(self) -> memoryview:
        kind, size = self.pair()
        start = self.position
        if kind >> 16:  # up to four bytes lie in the tag itself
            kind, size, start = kind & 0xFFFF, kind >> 16, start - 4
        else:
            self.position += size + -size % 8
        if kind not in DATA_TYPES or start + size > len(self.content):
            raise ValueError("an array has an impossible type or size")
        return self.content[start : start + size]

    def integers(self) -> tuple[int, ...]:
        data = self.data()
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)

    def matrix(self) -> None:
        kind, size = self.pair()
        if kind != MATRIX:
            raise ValueError("a variable is no array")
        if not size:
            return
        self.pair()
        flags = self.pair()[0]
        kind, count = flags & 0xFF, 1
        if kind != OPAQUE:
            if not (shape := self.integers()):
                raise ValueError("an array has no shape")
            count = math.prod(shape)
        for _ in range({OPAQUE: 3, OBJECT: 2}.get(kind, 1)):  # names
            self.data()
        if kind in (STRUCT, OBJECT):
            name_length = self.integers()[0]
            count *= len(self.data()) // name_length
        if kind in (CELL, STRUCT, OBJECT, FUNCTION, OPAQUE):
            for _ in range(1 if kind == FUNCTION else count):
                self.matrix()
        else:
            for _ in range(1 + 2 * (kind == SPARSE) + (kind != CHAR and bool(flags & COMPLEX))):
                self.data()
