"""Two hosts, two tasks each, at work on one disk. Every run gives the same trace.

python two_hosts.py [TRACE]
"""

import sys

import trio

import sbp2sim


async def scribble(disk, lba):
    for value in range(4):
        data = bytes([lba + value]) * 8192
        await disk.write(lba, data)
        await trio.sleep(0.001)  # bus time: it costs nothing
        assert await disk.read(lba, 16) == data


async def host(initiator, lba):
    disk = await initiator.login(exclusive=False)
    with trio.fail_after(30):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(scribble, disk, lba)
            nursery.start_soon(scribble, disk, lba + 16)
    await disk.flush()
    await disk.logout()


async def main(trace=None):
    async with sbp2sim.open_simulation(trace) as sim:
        sim.add_target(blocks=2048)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(host, sim.add_initiator("a"), 0)
            nursery.start_soon(host, sim.add_initiator("b"), 100)
        print(f"{sim.bus.packets} packets in {sim.now * 1000:.3f} ms")


sbp2sim.run(main, *sys.argv[1:])
