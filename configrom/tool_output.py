"""The output of tools that read a ROM over the bus, rewritten as a plain dump with addresses.

Every line keeps its number, so that a message about the dump names the right line.
"""

import re

_HEX = "[0-9a-f]"
_FLAGS = re.IGNORECASE | re.MULTILINE
#: firewire-request prints "result: 000: 04 04 ...", with offsets from the address that it read.
_REQUEST_ROW = re.compile(rf"\bresult:[ \t]+(?={_HEX}{{3}}:[ \t])", _FLAGS)
#: testlibraw and rom1394 programs number the quadlets.
_NUMBERED = re.compile(rf"^.{{0,40}}?\b([0-9]{{1,3}})\.[ \t]+quadlet:[ \t]+(?=0x{_HEX})", _FLAGS)
_FIRECONTROL_READ = re.compile(
    rf"reading\s+from\s+node\s.{{0,40}}?offset\s+0x0{{0,4}}fffff0000({_HEX}{{3}})\b", _FLAGS
)
_FIRECONTROL_ROW = re.compile(rf"(?>[\s>|]|\[ *[0-9.]+\])*+((?>{_HEX}{{2}}\b\s*+)*+)", _FLAGS)
_GSCANBUS_FIELD = re.compile(
    rf"\b(GUID|Unit Spec ID|Unit SW Version):\s{{1,9}}0x({_HEX}{{1,16}})\b", _FLAGS
)


def as_plain_dump(text: str) -> str:
    """The text with any output of firewire-request, testlibraw or firecontrol rewritten."""
    lower = text.lower()
    if "result:" in lower:
        text = _REQUEST_ROW.sub("", text)
    if "quadlet:" in lower:
        text = _NUMBERED.sub(lambda found: f"{0x400 + 4 * int(found[1]):x} ", text)
    return (
        _from_firecontrol(text) if "follows" in lower and _FIRECONTROL_READ.search(text) else text
    )


def _from_firecontrol(text: str) -> str:
    """firecontrol names an address on one line, and prints the bytes two lines further on."""
    lines, address, in_data = [], None, False
    for line in text.split("\n"):
        rewritten = ""
        if "reading from" in " ".join(line.lower().split()):
            found = _FIRECONTROL_READ.search(line)
            address, in_data = int(found[1], 16) if found else None, False
        elif "follows" in line.lower():
            in_data = True
        elif in_data and address is not None and (row := _FIRECONTROL_ROW.fullmatch(line)):
            if words := (row[1] or "").split():
                rewritten = f"{address:x} {' '.join(words)}"
                address += len(words)
        else:
            in_data = False
        lines.append(rewritten)
    return "\n".join(lines)


def gscanbus_summary(text: str) -> str | None:
    """A description of the node, if the text is the summary of a ROM that gscanbus prints."""
    values = {name.lower(): int(value, 16) for name, value in _GSCANBUS_FIELD.findall(text)}
    if not values.keys() >= {"guid", "unit spec id"}:
        return None
    protocol = values["unit spec id"], values.get("unit sw version", 0)
    unit = "an SBP-2 unit"
    if protocol != (0x00609E, 0x010483):
        unit = f"a unit that is not SBP-2 ({protocol[0]:06x}:{protocol[1]:06x})"
    return f"a gscanbus summary of {unit}, with EUI-64 {values['guid']:016x}"
