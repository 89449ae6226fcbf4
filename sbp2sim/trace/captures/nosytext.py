"""The packet view of nosy-dump, and its 2007 variant, in which data takes several lines."""

import re
from collections.abc import Callable

from busmodel import Ack, RCode, TCode
from busmodel.codes import RESPONSE_TO, Retry
from busmodel.timeline import SECOND
from sbp2sim.trace.captures.events import Alias
from sbp2sim.trace.captures.reader import (
    FIXED_LENGTH,
    HEX,
    QUADLET_DATA,
    DamagedRecord,
    LineReader,
    fields,
    make_packet,
    set_data,
)

_TCODES = {tcode.name.lower(): tcode for tcode in TCode}
_RCODES = {rcode.name.lower(): rcode for rcode in RCode}
_RETRIES = {retry.name.lower(): retry for retry in Retry}
_ACKS = {f"ack_{ack.name.lower()}": ack for ack in Ack} | {"no ack": Ack.MISSING}

_START = re.compile(
    r"[\s>|]*(?:([0-9]{1,6})\s+)?(dest=|bus\s+reset\s*(?:\[\s*\]\s*)?$|self\s+id:|short\s+packet:"
    r"|data_length=|extended\s+self|(?:ext\s+|unknown\s+)?phy\s|link-on)"
)
_PACKET_WITHOUT_START = re.compile(r"_re(?:quest|sponse),\s+(?:pri=\w+,\s+)?src=")
_SELF_ID = re.compile(rf"phy_id={HEX}(?:[^\[]*\[([0-9a-f]{{8}}))?")
_NUMBER = re.compile(HEX)
_NAME = re.compile(r"[a-z_][\w.-]{0,31}")
_RESERVED = re.compile(r"reserved \(0x0([0-9a-f])\)")
_DATA = r"\[\s*(?>(?:0x)?(?>[0-9a-f]{2})++h?\s*)*+(?:\([0-9]+\s+more\s+bytes\))?\]"
_WHOLE = re.compile(
    rf"\s*(?:[0-9]+\s+)?(?>(?:\w+=[\w.-]+|data={_DATA}|\w+|reserved\s+\(0x..\)),\s+)++"
    rf"(?:{'|'.join(_ACKS)}|reserved\s+\(0x..\))(?:\s+{_DATA})?\s*"
    rf"|\s*(?:[0-9]+\s+)?self\s+id:[^\[]*{_DATA}\s*"
)
_MAX_NAMES = 63


class NosyText(LineReader):
    """A reader of the text that nosy-dump prints."""

    FORMAT = "nosy-dump text"
    HIDDEN = ("speed", "long_payload", "self_ids", "long_pauses")
    SIGNATURE = re.compile(
        r"^[\s>|]*(?:(?:[0-9]{1,6}\s+)?dest=[^,]{1,40},\s*tl=|[0-9]{1,6}\s+bus\s+reset\s*(?:\[\]\s*)?$)"
    )

    def __init__(self, name: str, warn: Callable[[str], object]) -> None:
        super().__init__(name, warn)
        self._timed = True
        self._aliases: dict[str, int] = {}

    @staticmethod
    def is_whole(text: str) -> bool:
        return bool(_WHOLE.fullmatch(text))

    def starts_record(self, text: str) -> bool:
        # Only the time stamp tells a stream packet from the rest of a wrapped block packet.
        return bool((start := _START.match(text)) and (start[1] or start[2] != "data_length="))

    def line(self, line: str) -> bool:
        if not (start := _START.match(line)):
            if _PACKET_WITHOUT_START.search(line):
                raise DamagedRecord("its start is missing or garbled")
            return False
        self._timed = bool(start[1])
        if start[1]:
            self.tick(int(start[1]) * 1000, SECOND)
        text = line[start.start(2) :]
        if text.startswith("dest="):
            if "data=[" in text and "]" not in text:
                raise DamagedRecord("its data is not hex, or does not end with ']'")
            self.note_time(self._timed)
            self._packet(text)
        elif text.startswith("bus") and start[1]:
            self.reset()
        elif text.startswith("short"):
            raise DamagedRecord("it is a fragment of a packet")
        elif text.startswith("self") and (found := _SELF_ID.search(text)):
            self.node_seen(int(found[1], 16), int(found[2], 16) if found[2] else None)
        return True

    def _packet(self, text: str) -> None:
        before, bracket, rest = text.partition("data=[")
        payload, _, after = rest.partition("]")
        values, words = {}, []
        for part in f"{before},{after}".partition("[")[0].split(","):  # --hex adds [quadlets]
            key, equals, value = part.partition("=")
            if equals:
                values[key.strip()] = value.strip()
            elif word := " ".join(part.split()):
                words.append(word)
        if "cycle_start" in words:
            return
        retry = _RETRIES.get(words[0]) if words else None
        words = words[retry is not None :]
        tcode = _TCODES.get(words[0]) if words else None
        if tcode is None or len(words) != (2 if tcode in RESPONSE_TO else 3):
            raise DamagedRecord("its tcode, rcode or ack is missing or has an unknown name")
        unknown = fields("speed") if retry is not None else fields("speed", "rt", "pri")
        if not self._timed:
            unknown |= {"time"}
        nodes = {}
        for key, field in ("dest", "destination"), ("src", "source"):
            nodes[key], named = self._node(values, key)
            if named:
                unknown |= {field}
        block = tcode not in FIXED_LENGTH
        packet = make_packet(
            tcode,
            nodes["dest"],
            nodes["src"],
            _number(values, "tl"),
            unknown,
            offset=_number(values, "offs") if tcode in RESPONSE_TO else 0,
            length=_number(values, "data_length") if block else 0,
            extended_tcode=_number(values, "extended_tcode") if block else 0,
            ack=_code(_ACKS, words[-1]),
        )
        if retry is not None:
            packet.rt, packet.pri = retry, _number(values, "pri") & 15
        if tcode not in RESPONSE_TO:
            packet.rcode = _code(_RCODES, words[1])
        if tcode in QUADLET_DATA:
            if (quadlet := _number(values, "data")) >> 32:
                raise DamagedRecord("its data is more than a quadlet")
            packet.data = quadlet.to_bytes(4)
        else:
            set_data(packet, _bytes(payload) if bracket else b"")
        self.emit(packet)

    def _node(self, values: dict[str, str], key: str) -> tuple[int, bool]:
        """A node's ID; or a stand-in, where someone has put a name in its place."""
        text = values.get(key, "")
        value = _hex(text)
        if value is not None and value <= 0xFFFF and (len(text) > 3 or not text.isalpha()):
            return value, False
        if text not in self._aliases:
            if not _NAME.fullmatch(text) or len(self._aliases) == _MAX_NAMES:
                raise DamagedRecord(f"{key}= holds neither a node ID nor a name")
            self._aliases[text] = len(self._aliases)
            self.emit(Alias(self._aliases[text], text.upper()))
        return self._aliases[text], True


def _hex(text: str) -> int | None:
    return int(found[1], 16) if (found := _NUMBER.fullmatch(text)) else None


def _number(values: dict[str, str], key: str) -> int:
    if (value := _hex(values.get(key, ""))) is not None:
        return value
    raise DamagedRecord(f"{key}= is missing or is not hex")


def _code(names: dict[str, Ack] | dict[str, RCode], word: str) -> int:
    if word in names:
        return names[word]
    if found := _RESERVED.fullmatch(word):
        return int(found[1], 16)
    raise DamagedRecord("its rcode or ack has an unknown name")


def _bytes(payload: str) -> bytes:
    try:
        return bytes.fromhex(payload.partition("(")[0].replace("0x", "").replace("h", ""))
    except ValueError:
        raise DamagedRecord("its data is not hex") from None
