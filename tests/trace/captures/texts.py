"""One command as each format would record it, composed from the formats' descriptions."""

import re

NOSY = """\
999990  bus reset
999991  self id: phy_id=00, link active, gap_count=5 speed=S400
999992  self id: phy_id=01, link active, gap_count=5 speed=S400, irm contender, initiator
999993  phy config: set_root_id=01 set_gap_count=5
999999  dest=0xffc0, tl=0x05, write_block_request, src=0xffc1, offs=0xfffff0010028, \
data_length=0x0008, extended_tcode=0x0000, data=[00000000 00001000], ack_complete
     9  dest=0xffff, tl=0x00, cycle_start, src=0xffc1, offs=0xfffff0000200, data=0x7221c205, no ack
    20  dest=0xffc1, tl=0x11, read_block_request, src=0xffc0, offs=0x000000001000, \
data_length=0x0020, extended_tcode=0x0000, ack_pending
    31  dest=0xffc0, tl=0x11, read_block_response, src=0xffc1, complete, data_length=0x0020, \
extended_tcode=0x0000, data=[80000000 00000000 ffc10000 00005000 8a900006 12000000 06000000 \
00000000], ack_complete
    35  data_length=0x0008, tag=0x1, channel=0x01, iso_data, sy=0x0, \
data=[02110000 9002ffff], no ack
    40  dest=0xffc1, tl=0x12, write_block_request, src=0xffc0, offs=0x000000005000, \
data_length=0x0006, extended_tcode=0x0000, data=[0e000402 1f00], ack_complete
    50  dest=0xffc1, tl=0x13, write_block_request, src=0xffc0, offs=0x000100000000, \
data_length=0x0008, extended_tcode=0x0000, data=[41000000 00001000], ack_complete
"""
NOSY_2007 = NOSY.replace("data=[", "data=[\n     ").replace("], ack", "\n\n    ], ack")

FIREBUG = """\
Apple FireBug 2.3 05.04.01

127:7999:0000  BUS RESET -----------------------------------
127:7999:0000  Self-ID  80458094  Node=0  Link=1  gap=05  spd=s400  C=0  pwr=0: No power
127:7999:0200  Self-ID  814588d6  Node=1  Link=1  gap=05  spd=s400  C=1  pwr=0: No power  *IR*
   Bus Topology:
000:0000:1536  Bwrite fr ffc1 to ffc0.ffff.f001.0028, sz 8 [actl 8], tLab 5 [ack 1] s400
               0000   00000000 00001000                     ........
000:0001:0000  Bread from ffc0 to ffc1.0000.0000.1000, size 32, tLabel 17 [ack 2] s400
000:0002:0000  BRresp from ffc1 to ffc0, tLabel 17, size 32 [actual 32] [ack 1] s400
               0000   80000000 00000000 ffc10000 00005000   ..............P.
               0010   8a900006 12000000 06000000 00000000   ................
000:0002:2000  Isoch channel 1, tag 1, sy 0, size 8 [actual 8] s400
               0000   02110000 9002ffff                     ........
000:0003:0000  Bwrite fr ffc0 to ffc1.0000.0000.5000, sz 6 [actl 8], tLab 18 [ack 1] s200
               0000   0e000402 1f000000                     ........
000:0004:0000  Bwrite fr ffc0 to ffc1.0001.0000.0000, sz 8 [actl 8], tLab 19 [ack 1] s400
               0000   41000000 00001000                     A.......
"""

_TASK = "  kworker/u8:3-71  [001] d..1.  "
TRACEPOINTS = f"""\
# tracer: nop
{_TASK}52.000100: bus_reset_handle: card_index=0 generation=7 node_id=0xffc1 bm_abdicate=false \
self_ids={{0x80458094,0x814588d6}}
{_TASK}52.000200: async_request_outbound_initiate: transaction=0xffff9a01 card_index=0 \
generation=7 scode=2 dst_id=0xffc0 tlabel=5 tcode=1 src_id=0xffc1 offset=0xfffff0010028 \
header={{0xffc01510,0xffc1ffff,0xf0010028,0x80000}} data={{0x0,0x100000}}
{_TASK}52.000300: async_request_inbound: transaction=0xffff9b02 card_index=0 generation=7 \
scode=2 status=1 timestamp=0x00b3 dst_id=0xffc1 tlabel=19 tcode=1 src_id=0xffc0 \
offset=0x000100000000 header={{0xffc14d10,0xffc00001,0x0,0x80000}} data={{0x41,0x100000}}
{_TASK}52.000400: async_request_outbound_complete: transaction=0xffff9a01 card_index=0 \
generation=7 scode=2 status=1 timestamp=0x00b1
"""
#: trace-cmd prints arrays in decimal, without braces.
TRACE_CMD = re.sub(
    r"\{(.*?)\}",
    lambda array: " ".join(str(int(word, 16)) for word in array[1].split(",") if word),
    TRACEPOINTS.replace("# tracer: nop", "cpus=2").replace(" d..1.", ""),
)

_SYSLOG = "Mar  9 01:41:21 box kernel:"
OLD_STACK = f"""\
{_SYSLOG} ohci1394: fw-host0: SelfID interrupt received (phyid 1, root)
{_SYSLOG} ohci1394: fw-host0: SelfID packet 0x80458094 received
{_SYSLOG} ohci1394: fw-host0: SelfID packet 0x814588d6 received
{_SYSLOG} ieee1394: send packet at S100: 003c0000 ffc3ffff
{_SYSLOG} ieee1394: send packet local: ffc10100 ffc1ffff f0000234 1f0000c0
{_SYSLOG} ieee1394: received packet: ffc10100 ffc1ffff f0000234 1f0000c0
{_SYSLOG} ieee1394: send packet at S200: ffc00540 ffc1ffff f0000404
{_SYSLOG} ieee1394: received packet: ffc10560 ffc00000 00000000 34393331
{_SYSLOG} ieee1394: send packet 400: ffc00910 ffc1ffff f0010028 00080000
"""

OHCI = """\
[    1.500000] usb 1-1: new high-speed USB device number 2
[   52.000100] firewire_ohci 0000:02:00.0: AR evt_bus_reset, generation 7
[   52.000110] firewire_ohci 0000:02:00.0: AR evt_bus_reset, generation 7
[   52.000120] firewire_ohci 0000:02:00.0: 2 selfIDs, generation 7, local node ID ffc1
[   52.000130] firewire_ohci 0000:02:00.0: selfID 0: 80458094, phy 0 [p--] S400 gc=5 +0W L
[   52.000140] firewire_ohci 0000:02:00.0: selfID 0: 814588d6, phy 1 [c--] S400 gc=5 +0W Lci
[   52.000200] firewire_ohci 0000:02:00.0: AR spd 2 tl 05, ffc0 -> ffc1, ack_complete, W resp
[   52.000210] firewire_ohci 0000:02:00.0: AT spd 2 tl 05, ffc1 -> ffc0, pending/cancelled, \
BW req, fffff0010028 8,0
[   52.000300] firewire_ohci 0000:02:00.0: AR spd 2 tl 13, ffc0 -> ffc1, ack_complete, \
BW req, 000100000000 8,0
[   52.000400] firewire_ohci 0000:02:00.0: AT spd 2 tl 06, ffc1 -> ffc0, ack_pending , \
QW req, fffff0010024 = 00000000
"""

#: A reset, a self-ID, and an error response whose CRC is one that a real bus carried.
NOSY_LOG = bytes.fromhex(
    "04000000 3f420f00"
    "10000000 3f420f00 94804580 6b7fba7f 00000000"
    "1c000000 09000000 70c8c0ff 0070c2ff 00000000 00000000 ee1fcc23 01000000"
)

TEXTS = {
    "nosy": NOSY,
    "nosy-2007": NOSY_2007,
    "firebug": FIREBUG,
    "tracepoints": TRACEPOINTS,
    "trace-cmd": TRACE_CMD,
    "ohci": OHCI,
    "old-stack": OLD_STACK,
}
