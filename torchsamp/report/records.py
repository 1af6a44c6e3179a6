"""The framing of TensorBoard's event files. Its own writer is slow, since it checks each byte in Python."""

import functools
import struct
from typing import Any

import numpy as np

POLYNOMIAL = 0x82F63B78  # of CRC-32C, with its bits reversed
LANE = 64  # bytes; the lanes of a record are checked side by side


def framed(data: bytes) -> bytes:
    """With its length, and the masked checksum of each."""
    header = struct.pack("<Q", len(data))
    return b"".join([header, _masked(header), data, _masked(data)])


def crc32c(data: bytes) -> int:
    (table, moved), whole = _tables(), len(data) // LANE * LANE
    crc = 0xFFFFFFFF
    if whole:
        for own in _of_lanes(np.frombuffer(data, np.uint8, whole).reshape(-1, LANE), np.array(table, np.uint32)):
            crc = own ^ moved[0][crc & 255] ^ moved[1][crc >> 8 & 255] ^ moved[2][crc >> 16 & 255] ^ moved[3][crc >> 24]
    for byte in data[whole:]:
        crc = table[(crc ^ byte) & 255] ^ crc >> 8
    return crc ^ 0xFFFFFFFF


def _masked(data: bytes) -> bytes:
    crc = crc32c(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)


def _of_lanes(lanes: Any, table: Any) -> list[int]:
    crc = np.zeros(len(lanes), np.uint32)
    for column in lanes.T:
        crc = table[crc.astype(np.uint8) ^ column] ^ crc >> 8
    return crc.tolist()


@functools.cache
def _tables() -> tuple[list[int], list[list[int]]]:
    """What a byte adds, and what becomes of each of a checksum's four bytes over one lane. The sum is linear."""
    table = np.arange(256, dtype=np.uint32)
    for _ in range(8):
        table = table >> 1 ^ (table & 1) * np.uint32(POLYNOMIAL)
    lanes = np.zeros((4, 256, LANE), np.uint8)
    lanes[np.arange(4), :, np.arange(4)] = np.arange(256)
    return table.tolist(), [_of_lanes(each, table) for each in lanes]
