"""Read a ROM over the bus, a quadlet at a time."""

from collections.abc import Awaitable, Callable

from configrom.formats import ROM_SIZE, BlockHeader, EntryQuadlet, EntryType, RomHeader


async def fetch_rom(read_quadlet: Callable[[int], Awaitable[bytes | None]]) -> bytes:
    """Read the bus information block, then each directory and leaf that can be reached.

    `read_quadlet` takes a byte offset from the ROM's start and returns four bytes, or None if
    they cannot be read. It is called at most once per offset, and nothing else is awaited.
    The image ends with the last quadlet read; gaps in it are zero.
    """
    quadlets: dict[int, bytes | None] = {}

    async def read(offset: int) -> bytes | None:
        if offset < ROM_SIZE and offset not in quadlets:
            data = await read_quadlet(offset)
            quadlets[offset] = bytes(data) if data is not None and len(data) == 4 else None
        return quadlets.get(offset)

    info_length = RomHeader.unpack(await read(0) or bytes(4)).info_length
    pending: set[tuple[int, int]] = set()
    if info_length > 1:  # 0 is a node that is still starting, 1 a minimal ROM
        for offset in range(4, 4 + 4 * info_length, 4):
            await read(offset)
        pending.add((4 + 4 * info_length, EntryType.DIRECTORY))

    # Pointers only lead forward, so taking the lowest address first visits each block once.
    while pending:
        start, kind = min(pending)
        pending.remove((start, kind))
        end = start + 4 + 4 * BlockHeader.unpack(await read(start) or bytes(4)).length
        if end > ROM_SIZE:
            continue
        for offset in range(start + 4, end, 4):
            if (quadlet := await read(offset)) and kind == EntryType.DIRECTORY:
                entry = EntryQuadlet.unpack(quadlet)
                if entry.key >> 6 >= EntryType.LEAF:
                    pending.add((offset + 4 * entry.value, entry.key >> 6))

    size = max((offset + 4 for offset, data in quadlets.items() if data), default=0)
    return b"".join(quadlets.get(offset) or bytes(4) for offset in range(0, size, 4))
