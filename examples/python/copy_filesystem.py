"""Copy a disk image onto the target through page tables, and read it back.

mkfs.ext4 -d some/folder source.img 16M
python copy_filesystem.py source.img target.img
fsck.ext4 -fn target.img
"""

import os
import sys

import sbp2sim

BLOCK = 512
CHUNK = 2048 * BLOCK


async def main(source, destination):
    if os.path.exists(destination):
        sys.exit(f"{destination} exists already")
    size = os.path.getsize(source)
    async with sbp2sim.open_simulation() as sim:
        sim.add_target(image=destination, blocks=size // BLOCK)
        disk = await sim.add_initiator().login()
        with open(source, "rb") as image:
            for start in range(0, size, CHUNK):
                await disk.write(start // BLOCK, image.read(CHUNK), page_table="normalized")
            await disk.flush()
            image.seek(0)
            for start in range(0, size, CHUNK):
                original = image.read(CHUNK)
                blocks = len(original) // BLOCK
                if await disk.read(start // BLOCK, blocks, page_table="unrestricted") != original:
                    sys.exit(f"the data from byte {start} differs")
        await disk.logout()
        print(f"{size} bytes written and read back identical in {sim.now:.3f} s of bus time")


if __name__ == "__main__":
    sbp2sim.run(main, *sys.argv[1:])
