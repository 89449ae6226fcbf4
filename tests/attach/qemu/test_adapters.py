"""Both adapters, against clients that send literal messages."""

import errno
import json
import os
import socket
import struct
import time
from contextlib import ExitStack, asynccontextmanager

import pytest
import trio

from busmodel.ohci import Controller
from sbp2sim import open_simulation
from sbp2sim.attach.qemu.adapter import AdapterError
from sbp2sim.attach.qemu.machine import Qemu
from sbp2sim.attach.qemu.proxy import ProxyAdapter
from sbp2sim.attach.qemu.vfio_user import VfioUserAdapter
from sbp2sim.attach.qemu.wall_clock import WallClockPacing, background
from tests.attach.qemu.newer_qemu import BAR0, CONFIG, Client, receive

pytestmark = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="needs Linux")

INT_EVENT_SET, INT_EVENT_CLEAR, INT_MASK_SET = 0x80, 0x84, 0x88


@asynccontextmanager
async def serving(kind):
    async with open_simulation(paced=True) as simulation:
        with ExitStack() as cleanup:
            controller, qemu = Controller(simulation.bus, "host", 1), Qemu("qemu", (7, 2), kind)
            pacing = WallClockPacing(controller, simulation.bridge, qemu, cleanup)
            ram = cleanup.enter_context(open(os.memfd_create("ram"), "wb", buffering=0))
            ram.write(bytes(4096) + b"second page".ljust(4096))
            async with background() as nursery:
                nursery.start_soon(pacing.serve)
                yield pacing.adapter, pacing.qtest.far_end, ram.fileno()


async def test_vfio_user_describes_the_device_maps_ram_and_interrupts():
    def talk():
        client = Client(json.loads(adapter.arguments(4)[1])["socket"]["path"])
        with client.socket, ExitStack() as cleanup:
            version = client.call(1, b"\0\0\0\0{}\0")
            assert "capabilities" in json.loads(version[4:-1])
            assert client.call(4, struct.pack("<4I", 16, 0, 0, 0)) == struct.pack(
                "<4I", 16, 3, 9, 5
            )
            regions = [client.call(5, struct.pack("<4I2Q", 32, 0, n, 0, 0, 0)) for n in range(9)]
            sizes = [struct.unpack("<4I2Q", region)[4] for region in regions]
            assert sizes == [4096, 0, 0, 0, 0, 0, 0, 256, 0]
            irqs = [client.call(7, struct.pack("<4I", 16, 0, n, 0))[12] for n in range(5)]
            assert irqs == [1, 1, 0, 0, 0]
            assert client.read(CONFIG, 9, 3) == 0x0C0010
            assert client.read(BAR0, 0, 4) == 0x00010010

            client.write(CONFIG, 4, 2, 6)
            client.call(2, struct.pack("<2I3Q", 32, 3, 4096, 0x7000, 4096), [ram])
            client.call(2, struct.pack("<2I3Q", 32, 1, 0, 0xFFFC0000, 4096))  # a ROM
            assert adapter.controller.memory.read(0x7000, 6) == b"second"

            pin, msi = os.eventfd(0, os.EFD_NONBLOCK), os.eventfd(0, os.EFD_NONBLOCK)
            for index, eventfd in enumerate([pin, msi]):
                cleanup.callback(os.close, eventfd)
                client.call(8, struct.pack("<5I", 20, 0x24, index, 0, 1), [eventfd])
            client.write(BAR0, INT_MASK_SET, 4, 0x80000003)
            client.write(BAR0, INT_EVENT_SET, 4, 3)
            client.call(8, struct.pack("<5I", 20, 0x11, 0, 0, 1))  # unmask: the pin is still high
            assert os.eventfd_read(pin) == 2
            client.write(CONFIG, 0x52, 2, 1)
            client.write(BAR0, INT_EVENT_CLEAR, 4, 1)
            client.write(BAR0, INT_EVENT_CLEAR, 4, 2)
            client.call(13)
            assert os.eventfd_read(msi) == 2

            for command, payload, error in [
                (99, b"", errno.ENOTSUP),
                (5, b"short", errno.EINVAL),
                (9, struct.pack("<QII", 4094, BAR0, 4), errno.EINVAL),
                (1, b"\1\0\0\0", errno.EINVAL),
            ]:
                with pytest.raises(OSError, match=os.strerror(error)):
                    client.call(command, payload)

    async with serving(VfioUserAdapter) as (adapter, _, ram):
        await trio.to_thread.run_sync(talk)
    assert not os.path.exists(adapter.path)


async def test_the_proxy_takes_absolute_addresses_and_interrupts_through_qtest():
    def call(message, payload):
        device.sendall(struct.pack("<i4xQ", message, len(payload)) + payload)
        reply = receive(device, 24)
        assert reply[:16] == bytes.fromhex("01000000 00000000 08000000 00000000")
        return int.from_bytes(reply[16:], "little")

    def talk():
        columns = [0x7000, *[0] * 7, 4096, *[0] * 7, 4096, *[0] * 7]
        socket.send_fds(device, [struct.pack("<i4xQ24Q", 0, 192, *columns)], [ram])
        for offset, value in (4, 6), (0x10, 0xFEBF0000), (0x54, 0xFEE01004), (0x58, 0x26):
            call(2, struct.pack("<IIi", offset, value, 4))
        call(2, struct.pack("<IIi", 0x52, 1, 2))
        assert adapter.controller.memory.read(0x7000, 6) == b"second"
        assert call(5, struct.pack("<QQIB3x", 0xFEBF0000, 0, 4, 1)) == 0x00010010
        for offset, value in (INT_MASK_SET, 0x80000001), (INT_EVENT_SET, 1):
            call(4, struct.pack("<QQIB3x", 0xFEBF0000 + offset, value, 4, 1))
        assert qtest.recv(100) == b"writel 0xfee01004 0x26\n"

    async with serving(ProxyAdapter) as (adapter, qtest, ram):
        [device] = adapter.inherited
        await trio.to_thread.run_sync(talk)


@pytest.mark.parametrize(("message", "size"), [(42, 0), (5, 0), (5, 1 << 40)])
async def test_a_proxy_protocol_that_has_changed_is_reported(message, size):
    async def send():
        async with serving(ProxyAdapter) as (adapter, *_):
            adapter.inherited[0].sendall(struct.pack("<i4xQ", message, size))
            await trio.sleep(60)

    with pytest.raises(AdapterError, match="x-pci-proxy-dev: QEMU sent"):
        await send()


async def test_bus_time_leaves_out_stalls_of_a_peer_and_of_this_process():
    async with open_simulation(paced=True) as simulation:
        time.sleep(0.3)
        simulation.bridge.inject()
        assert 0 < (before := simulation.now) < 0.2
        simulation.bridge.holds.append(lambda: True)
        await trio.sleep(0.05)
        assert simulation.now == before
