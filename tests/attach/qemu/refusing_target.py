"""A target on the socket that knows no logical unit, so it refuses every login."""

import os
import socket
import struct

from sbp2sim import Simulation

ROM, MANAGEMENT_AGENT = 0xFFFF_F000_0400, 0xFFFF_F001_0000
LOGICAL_UNIT_NOT_SUPPORTED = 5


def serve(connection, rom):
    def send(destination, label, tcode, offset, rest=b""):
        body = struct.pack(">HBBH", destination, label, tcode << 4, 0) + offset.to_bytes(6) + rest
        connection.sendall(struct.pack(">BBH", 1, 0, len(body)) + body)

    stream, orb = connection.makefile("rb"), b""
    while header := stream.read(4):
        body = stream.read(int.from_bytes(header[2:]))
        if header[0] != 1:
            continue
        label, tcode = body[2] & 0xFC, body[3] >> 4
        source, offset = int.from_bytes(body[4:6]), int.from_bytes(body[6:12])
        if tcode == 4:
            send(source, label, 6, 0, rom[offset - ROM :][:4])
        elif tcode == 1 and offset == MANAGEMENT_AGENT:
            orb = body[18:24]
            send(source, label, 2, 0)
            send(source, 0, 5, int.from_bytes(orb), struct.pack(">HH", 32, 0))
        elif tcode == 7:
            status = bytes([0x41, LOGICAL_UNIT_NOT_SUPPORTED]) + orb
            send(source, 4, 1, int.from_bytes(body[-6:]), struct.pack(">HH", 8, 0) + status)


if __name__ == "__main__":
    with Simulation() as simulation, socket.socket(socket.AF_UNIX) as connection:
        rom = simulation.add_target(eui64="0123456789abcdef").node.rom
        connection.connect(os.environ["SBP2SIM_SOCKET"])
        serve(connection, rom)
