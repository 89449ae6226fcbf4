"""From a file that a user holds to a ROM image in bus order."""

from configrom.parse import require_rom


def read_rom(data: bytes) -> bytes:
    if data[4:8] == b"4931":
        data = b"".join(data[at : at + 4][::-1] for at in range(0, len(data) - 3, 4))
    require_rom(data)
    return data
