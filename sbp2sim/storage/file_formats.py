"""Telling a raw disk image from a file that was given by mistake.

A raw image may hold anything, so only the containers of virtual disks, which are often named like
raw images, are refused for their content alone. Any other file must show its format by both name
and content.
"""

import os
import re
from pathlib import Path

from sbp2sim.storage.medium import Medium

_SAMPLE = 4096

#: How each container of a virtual disk begins.
_CONTAINERS = {
    "a qcow2 virtual disk": rb"QFI\xfb\0\0\0[\x02\x03]",
    "a qcow virtual disk": rb"QFI\xfb\0\0\0\x01",
    "a QED virtual disk": rb"QED\0(?!\0{4})",
    "a VMDK virtual disk": rb"(KDMV|COWD)[\x01-\x03]\0\0\0|# Disk DescriptorFile",
    "a VDI virtual disk": rb".{64}\x7f\x10\xda\xbe",
    "a VHD virtual disk": rb"conectix\0\0",
    "a VHDX virtual disk": rb"vhdxfile",
    "a Parallels virtual disk": rb"WithoutFreeSpace|WithouFreSpacExt",
    "a Bochs virtual disk": rb"Bochs Virtual HD Image",
    "an Apple sparse image": rb"sprs\0\0\0",
    "an Android sparse image": rb"\x3a\xff\x26\xed\x01\0",
    "an EWF (EnCase) image": rb"EVF\t\r\n\xff\0|EVF2\r\n\x81\0",
}
#: How the last 512 bytes of others begin.
_TRAILERS = {
    "a VHD virtual disk": rb"conectix\0\0",
    "an Apple disk image (UDIF)": rb"koly\0\0\0\x04",
}
#: A CD drive also refuses this, which begins with the sync pattern of a sector.
_RAW_CD = {"a CD image with whole sectors of 2352 bytes": rb"\0\xff{10}\0"}

# UTF-16, with or without a byte order mark, or any 8-bit text without control characters.
_TEXT = rb"\xff\xfe[^\xff]\0|\xfe\xff\0|\0?([\t\n\r -~]\0){4}|[^\0-\x06\x0e-\x19]+\Z"
#: Other formats: the endings of their names, and how they begin.
_OTHERS = {
    "a scenario": ("sbp2", _TEXT),
    "a trace": ("jsonl trace", _TEXT),
    "the saved state of an image": ("sbp2sim-state", _TEXT),
    "a text file": (
        "txt log md rst json csv tsv xml html htm svg yaml yml toml ini cfg conf cue hex"
        " py c h cc cpp rs go js lua sh diff patch",
        _TEXT,
    ),
    "compressed with gzip": ("gz tgz", rb"\x1f\x8b"),
    "compressed with bzip2": ("bz2 tbz2", rb"BZh"),
    "compressed with xz": ("xz txz", rb"\xfd7zXZ\0"),
    "compressed with zstd": ("zst", rb"\x28\xb5\x2f\xfd"),
    "compressed with lz4": ("lz4", rb"\x04\x22\x4d\x18"),
    "a zip archive": ("zip jar whl docx xlsx pptx odt ods", rb"PK"),
    "a 7z archive": ("7z", rb"7z\xbc\xaf"),
    "a RAR archive": ("rar", rb"Rar!"),
    "a tar archive": ("tar ova", rb".{257}ustar"),
    "a PDF document": ("pdf", rb"%PDF"),
    "a PNG picture": ("png", rb"\x89PNG"),
    "a JPEG picture": ("jpg jpeg", rb"\xff\xd8\xff"),
    "a GIF picture": ("gif", rb"GIF8"),
    "an SQLite database": ("db sqlite sqlite3", rb"SQLite format"),
    "compiled code": ("so o ko elf exe dll", rb"\x7fELF|MZ"),
    "a packet capture": (
        "pcap pcapng cap",
        rb"\n\r\r\n|\xa1\xb2(\xc3\xd4|\x3c\x4d)|(\xd4\xc3|\x4d\x3c)\xb2\xa1",
    ),
    "a configuration ROM": ("rom", rb".{4}(1394|4931)"),
}


def other_format(path: Path, medium: Medium, disc: bool) -> str | None:
    """What a file is, in words that follow "it is", if it is no raw image of a disk or `disc`."""
    head = medium.read(0, min(medium.size, _SAMPLE))
    tail = medium.read(medium.size - 512, 512) if medium.size >= 512 else b""
    endings = {Path(name).suffix[1:].lower() for name in (path, os.path.realpath(path))}
    named = {what: start for what, (names, start) in _OTHERS.items() if endings & {*names.split()}}
    named |= _RAW_CD if disc else {}
    for formats, data in (_CONTAINERS, head), (_TRAILERS, tail), (named, head):
        for what, start in formats.items():
            if re.match(start, data, re.DOTALL):
                return what
    return None
