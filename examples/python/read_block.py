"""Write a block and read it back."""

import sbp2sim


async def main():
    async with sbp2sim.open_simulation() as sim:
        sim.add_target(blocks=2048)
        disk = await sim.add_initiator().login()
        await disk.write(0, b"FireWire".ljust(512))
        print((await disk.read(0))[:8])


sbp2sim.run(main)
