import contextlib
import html
import re
import subprocess
import textwrap

import pytest
from hypothesis import given
from hypothesis import strategies as st

from configrom import RomError, read_rom
from tests.configrom.images import DISK, patched, swapped
from tests.tools import need
from tests.trace.captures.pastes import wrapped


def annotated(image, address="{:x}"):
    """In the manner of crpp and config-rom-pretty-printer."""
    lines = []
    for at in range(0, len(image), 4):
        if at in (0, 20, 40):
            lines += ["", f"{'':15}directory at {1024 + at:x}", " " * 15 + "-" * 65]
        lines.append(f"{address.format(1024 + at)}  {image[at : at + 4].hex()}  --> face at 44c")
    return "\n".join(lines[1:]) + "\n"


def rows(image, per_line, size=4, form="{}", between=" "):
    words = [form.format(word) for word in image.hex(" ", -size).split()]
    lines = (between.join(words[at : at + per_line]) for at in range(0, len(words), per_line))
    return "\n".join(lines) + "\n"


PADDED = DISK.ljust(1024, b"\0")
DUMPS = {
    "crpp": annotated(DISK),
    "pretty-printer": annotated(DISK, "{}"),
    "bus addresses": annotated(DISK, "0xfffff0000{:x}:"),
    "fwcontrol": rows(PADDED, 8),
    "a quadlet a line": rows(DISK, 1),
    "with remarks": rows(DISK, 1, form="{} a remark"),
    "little-endian": rows(swapped(DISK), 4),
    "bytes": rows(DISK, 16, 1),
    "four bytes a line": rows(DISK, 4, 1),
    "0x": rows(DISK, 16, 1, "0x{}").replace("0x0", "0x"),
    "h": rows(DISK, 16, 1, "{}h"),
    "colons": DISK.hex(":"),
    "unbroken": DISK.hex(),
    "labelled": f"config_rom: {DISK.hex(' ', 4)}",
    "C": "u32 rom[] = {\n" + rows(DISK, 1, form="\t0x{}, /* dead beef */") + "};",
    "C on a line": "u8 rom[] = { " + rows(DISK, 999, 1, "0x{},").strip() + " };",
    "16-bit words, swapped": rows(bytes(DISK[at ^ 1] for at in range(len(DISK))), 16, 1),
    "halves exchanged": rows(bytes(DISK[at ^ 2] for at in range(len(DISK))), 4),
    "firewire-request": "".join(
        f"result: {at:03x}: {DISK[at : at + 16].hex(' '):47} ....\n"
        for at in range(0, len(DISK), 16)
    ),
    "testlibraw": "".join(
        f"{at // 4}. quadlet: 0x{DISK[at : at + 4][::-1].hex()}\n" for at in range(0, len(DISK), 4)
    ),
    "firecontrol": "".join(
        f"reading from node 0, bus 1023, offset 0XFFFFF0000{0x400 + at:X} 8 bytes\n"
        f"read succeeded. Data follows (hex):\n{DISK[at : at + 8].hex(' ')}\nAck code: complete\n"
        for at in range(0, len(DISK), 8)
    ),
    "ioreg": f'  | |   "FireWire Device ROM" = {{"Offset 0"=<{DISK.hex()}>}}\n  | |   "GUID" = 1',
}
MAIL = "IEEE1394 trouble\nSee 31333934 below.\n\n{}\nbe careful, Müller\n-- \n2026-01-02\n10 de\n"
CHANGES = {
    "as it is": lambda text: text.encode(),
    "upper case": lambda text: text.upper().encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs": lambda text: text.replace("  ", "\t").replace(" ", "\t").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "mail": lambda text: MAIL.format(textwrap.indent(text, "> >\t")).encode("cp1252"),
    "web page": lambda text: f"<pre>{html.escape(text)}</pre>".replace("33", "3\u200b3").encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "dmesg": lambda text: textwrap.indent(text, "[   88.040334] ").encode(),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("form", DUMPS)
def test_text_dump(form, change):
    assert read_rom(CHANGES[change](DUMPS[form])) == (PADDED if form == "fwcontrol" else DISK)


def test_binary():
    assert read_rom(DISK) == read_rom(swapped(DISK)) == DISK
    assert read_rom(swapped(DISK)[:42]) == DISK[:40]


@pytest.mark.parametrize(
    "command",
    [
        *("xxd", "xxd -p", "xxd -e", "xxd -g1", "xxd -g4 -c4", "xxd -a", "xxd -i", "xxd -o 1024"),
        *("hexdump", "hexdump -C", "hexdump -x"),
        *("od", "od -tx1", "od -Ax -tx1z", "od -Ad -tx2", "od -tx4", "od -An -v -tx4"),
    ],
)
def test_dump_programs(command):
    name, *options = command.split()
    program = need(name, {"xxd": "xxd", "hexdump": "bsdextrautils", "od": "coreutils"}[name])
    # The first ends in characters that look like hex; the others have runs that print as "*".
    for image in DISK + b"pad!1234", PADDED, DISK + bytes(100) + b"last":
        for data in image, swapped(image):
            dump = subprocess.run([program, *options], input=data, capture_output=True, check=True)
            assert read_rom(dump.stdout) == image


def addressed(image, per_line, size, address="{:08x}: "):
    lines = rows(image, per_line, size).splitlines()
    return "".join(f"{address.format(n * per_line * size)}{x}\n" for n, x in enumerate(lines))


@pytest.mark.parametrize("width", [40, 47, 60, 72])
@pytest.mark.parametrize(
    ("per_line", "size", "address"),
    [(32, 1, "{:03x}: "), (16, 1, "{:08x}  "), (16, 2, "{:07o} "), (8, 4, "{:08x}: ")],
)
def test_wrapped_rows_with_addresses(per_line, size, address, width):
    text = addressed(DISK, per_line, size, address)
    assert read_rom(MAIL.format(wrapped(text, width)).encode()) == DISK
    assert read_rom(re.sub(f"(.{{{width}}})(?=.)", "\\1\n", text).encode()) == DISK


def test_a_missing_part_of_a_wrapped_row_never_shifts_the_rest():
    lines = wrapped(addressed(DISK, 8, 4), 50).splitlines()
    for at in range(1, len(lines) - 2):
        with pytest.raises(RomError, match="is missing"):
            read_rom("\n".join(lines[:at] + lines[at + 1 :]).encode())


def test_dump_cut_short():
    crpp, ioreg = DUMPS["crpp"], DUMPS["ioreg"]
    assert read_rom(crpp[: crpp.index("43c  ") + 8].encode()) == DISK[:0x3C]
    assert read_rom(ioreg[: ioreg.index("<") + 82].encode() + b"$\n") == DISK[:40]
    assert read_rom(rows(DISK[:46], 8).encode()) == DISK[:44]


@pytest.mark.parametrize("address", ["{:x}", "{}"])
def test_a_missing_line_never_shifts_the_rest(address):
    for at in range(8, len(DISK) - 4, 4):
        missing = address.format(1024 + at)
        with pytest.raises(RomError, match=f"address {missing},"):
            read_rom(annotated(DISK, address).replace(f"\n{missing}  ", "\n...").encode())


def test_reply_inside_a_quoted_dump():
    text = textwrap.indent(DUMPS["crpp"], "> ").replace("> 420", "\n420 looks odd.\n\n> 420")
    assert read_rom(text.encode()) == DISK


@pytest.mark.parametrize("dump", [annotated, bytes.hex, lambda image: rows(image, 1)])
def test_the_bus_name_in_a_text_leaf(dump):
    image = patched(DISK, 0x474, b"13944931".hex())
    assert read_rom(dump(image).encode()) == image


def test_the_same_rom_twice():
    assert read_rom((annotated(DISK[:32]) + DUMPS["pretty-printer"]).encode()) == DISK
    assert read_rom((DUMPS["crpp"] + annotated(DISK[:32])).encode()) == DISK


OTHER = patched(DISK, 0x410, "00")
REFUSED = {
    "line 13: the data at address 418.* not hex": DUMPS["crpp"].replace("03123456", "0312345G"),
    "line 13: the data at address 1048": DUMPS["pretty-printer"].replace("1048  ", "[snip]"),
    "line 1: '0312345' is not 8 hex digits": DUMPS["fwcontrol"].replace("03123456", "0312345"),
    "line 7: 'O3123456' is not 8 hex": DUMPS["a quadlet a line"].replace("03123456", "O3123456"),
    "line 2: .* even number of hex digits": f"{DISK[:30].hex()}\n{DISK[30:].hex()[1:]}",
    "line 43: a second ROM, unlike that at line 4": DUMPS["crpp"] + annotated(OTHER),
    "line 33: a second ROM, unlike that at line 1": rows(PADDED, 8) + rows(OTHER, 8),
    "line 33: a second ROM, unlike that at line 2": rows(DISK, 1) + rows(OTHER, 1),
    "line 2: .*use 'fwcontrol -d'": "# fwcontrol -c 1\nfirst quad: 0x0404eabf info_len=4",
    "line 2: the bus name .* no ROM header": "hello\n404  31333934  bus_name\n",
    "line 33: .* more than 32 times": "the name is 31333934\n" * 1000,
    "line 1: longer than 16384": " " * 20000 + DISK.hex(),
    "line 3: .* use od -v": rows(DISK[:32], 4) + "*\n" + rows(DISK[64:], 4),
    "no line holds": "IEEE1394 is a bus\n",
    "it is empty": "\ufeff\r\n",
    "all zero": "\0" * 1024,
    "ends after 12 bytes": DISK[:12].hex(),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusal_names_line_and_cause(cause):
    with pytest.raises(RomError, match=cause):
        read_rom(REFUSED[cause].encode())


def test_size_limit():
    assert read_rom(DISK.ljust(16 << 20, b"\0"))[:1024] == PADDED
    with pytest.raises(RomError, match="larger than 16 MiB"):
        read_rom(bytes((16 << 20) + 1))


@given(st.sampled_from(list(DUMPS.values())), st.integers(0, 600), st.binary(max_size=8))
def test_a_damaged_dump_gives_a_rom_or_a_refusal(text, at, junk):
    data = text.encode()
    with contextlib.suppress(RomError):
        assert read_rom(data[:at] + junk + data[at + 1 :])[4:8] == b"1394"


@pytest.mark.parametrize(
    ("dump", "image"),
    [
        ("sony-dvmc-da1.txt", "Sony-DVMC-DA1.img"),
        ("tascam-iffwdm-mk2.txt", "tascam-iffwdm_mk2.img"),
    ],
)
def test_real_dumps_equal_their_images(samples, dump, image):
    folder = samples / "roms"
    assert read_rom((folder / dump).read_bytes()) == swapped((folder / image).read_bytes())
