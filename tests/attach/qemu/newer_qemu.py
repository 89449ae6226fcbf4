"""A stand-in for a QEMU that has vfio-user-pci, made from one that has only the proxy device.

It runs the installed QEMU, and speaks vfio-user to sbp2sim on that one's behalf. So a real guest
drives the adapter, but the vfio-user client is this file and not QEMU's own.
"""

import json
import os
import select
import socket
import struct
import sys

NO_REPLY = 0x10
BAR0, CONFIG = 0, 7


class Client:
    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(path)
        self.number = 0

    def call(self, command, payload=b"", fds=(), flags=0):
        """The payload of the reply. An error reply raises OSError."""
        self.number = (self.number + 1) % 0x10000
        header = struct.pack("<HHIII", self.number, command, 16 + len(payload), flags, 0)
        socket.send_fds(self.socket, [header + payload], fds)
        if flags & NO_REPLY:
            return None
        *echo, size, flags, error = struct.unpack("<HHIII", receive(self.socket, 16))
        assert (echo, flags) == ([self.number, command], 0x21 if error else 0x01)
        if error:
            raise OSError(error, os.strerror(error))
        return receive(self.socket, size - 16)

    def read(self, region, offset, width):
        reply = self.call(9, struct.pack("<QII", offset, region, width))
        return int.from_bytes(reply[16:], "little")

    def write(self, region, offset, width, value):
        payload = struct.pack("<QII", offset, region, width) + value.to_bytes(8, "little")[:width]
        self.call(10, payload, flags=NO_REPLY if region == BAR0 else 0)


def receive(end, size):
    return end.recv(size, socket.MSG_WAITALL) if size else b""


def bridge(client, proxy, qtest):
    client.call(1, struct.pack("<HH", 0, 0) + b'{"capabilities": {}}\0')
    msi, mapped, bar = os.eventfd(0), [], 0
    client.call(8, struct.pack("<5I", 20, 0x24, 1, 0, 1), [msi])
    while True:
        ready = select.select([proxy, qtest, msi], [], [])[0]
        if qtest in ready:
            qtest.recv(4096)
        if msi in ready:
            os.eventfd_read(msi)
            address, data = client.read(CONFIG, 0x54, 4), client.read(CONFIG, 0x58, 2)
            qtest.sendall(f"writel {address:#x} {data:#x}\n".encode())
        if proxy not in ready:
            continue
        header, fds, _, _ = socket.recv_fds(proxy, 16, 8)
        if not header:
            return
        message, size = struct.unpack("<i4xQ", header)
        payload, value = receive(proxy, size), None
        if message == 0:
            while mapped:
                client.call(3, struct.pack("<IIQQ", 24, 0, *mapped.pop()))
            for slot, fd in enumerate(fds):
                address, size, offset = struct.unpack("<24Q", payload)[slot::8]
                client.call(2, struct.pack("<IIQQQ", 32, 3, offset, address, size), [fd])
                mapped.append((address, size))
        elif message in (2, 3):
            offset, value, width = struct.unpack("<IIi", payload)
            if message == 2:
                client.write(CONFIG, offset, width, value)
                bar = client.read(CONFIG, 0x10, 4)
            value = client.read(CONFIG, offset, width) if message == 3 else 0
        elif message in (4, 5):
            address, value, width = struct.unpack("<QQI4x", payload)
            if message == 4:
                client.write(BAR0, address - bar, width, value)
            value = client.read(BAR0, address - bar, width) if message == 5 else 0
        elif message == 7:
            value = len(client.call(13))
        for fd in fds:
            os.close(fd)
        if value is not None:
            proxy.sendall(struct.pack("<i4xQQ", 1, 8, value))


def main(arguments):
    if arguments in (["--version"], ["-device", "help"]):
        print('QEMU emulator version 10.1.0\nname "vfio-user-pci", bus PCI\nname "x-pci-proxy-dev"')
        return
    at = next(n for n, argument in enumerate(arguments) if "vfio-user-pci" in argument)
    client = Client(json.loads(arguments[at])["socket"]["path"])
    (proxy, far_proxy), (qtest, far_qtest) = socket.socketpair(), socket.socketpair()
    arguments[at] = f"x-pci-proxy-dev,id=ohci,fd={far_proxy.fileno()}"
    at = next(n for n, argument in enumerate(arguments) if "id=qtest-socket" in argument)
    arguments[at] = f"socket,id=qtest-socket,fd={far_qtest.fileno()}"
    if os.fork():  # this process becomes QEMU, and the bridge ends when that does
        far_proxy.set_inheritable(True)
        far_qtest.set_inheritable(True)
        os.execvp("qemu-system-x86_64", ["qemu-system-x86_64", *arguments])
    far_proxy.close()
    far_qtest.close()
    bridge(client, proxy, qtest)


if __name__ == "__main__":
    main(sys.argv[1:])
