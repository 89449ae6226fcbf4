"""Reset the bus at every packet of a login, write, flush and read. No data may be lost."""

import sbp2sim

DATA = bytes(range(256)) * 40


async def survives(sim):
    target = sim.add_target(blocks=2048)
    disk = await sim.add_initiator().login(recover=True)
    await disk.write(7, DATA)
    await disk.flush()
    assert await disk.read(7, 20) == DATA
    target.power_off()  # only what is on the medium counts now
    assert target.disk.medium.read(7 * 512, len(DATA)) == DATA


if __name__ == "__main__":
    result = sbp2sim.sweep(survives, "bus-reset", traces="sweep-failures")
    result.check()
    print(f"{result.runs} runs, no data lost")
