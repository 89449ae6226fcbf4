"""The ordinary steps, for where the reference driver would send the same as the recorded one."""

import shlex
from dataclasses import dataclass, field

from busmodel import Speed
from busmodel.codes import MAX_PAYLOAD
from busmodel.memory import PAGE
from sbp2sim.errors import InputError
from sbp2sim.initiator import Command as DriverCommand
from sbp2sim.initiator.disk import BLOCKS_16, read_cdb, write_cdb
from sbp2sim.protocol import CommandOrb, Function, LoginResponse, ManagementOrb, RequestFormat
from sbp2sim.protocol.pagetable import page_table_fault
from sbp2sim.protocol.roles import RegisterName
from sbp2sim.scripting.by_hand import cdb_words
from sbp2sim.scripting.facts import FetchedCommand, RecordedRequest
from sbp2sim.scripting.memory import buffer_of, gather
from sbp2sim.scripting.text import DataFile, options, period_of
from sbp2sim.text import kebab_name

#: These leave the fetch agent DEAD.
CLEAR_TASKS = (Function.ABORT_TASK_SET, Function.LOGICAL_UNIT_RESET, Function.TARGET_RESET)
_PLAIN_FUNCTIONS = (Function.RECONNECT, Function.LOGOUT, *CLEAR_TASKS)


@dataclass(eq=False)
class KnownLogin:
    """What the reference driver will know of one of its logins, at this point of the scenario."""

    target: str
    agent: int | None
    login_id: int
    #: The options that name it in `login` and `use`.
    unit: str
    doorbell: bool = True
    fast_start: bool = False
    #: A capture began after the login.
    assumed: bool = False
    tail: FetchedCommand | None = None
    #: The commands that await their status, with their labels. None stands for one that is lost.
    outstanding: dict[FetchedCommand, str | None] = field(default_factory=dict)
    needs_reset: bool = False

    def drop(self) -> None:
        self.tail, self.outstanding, self.needs_reset = None, {}, False

    def would_start_with(self, request: RecordedRequest) -> bool:
        """Whether `submit` would now write the register that this request did, and no other."""
        if self.assumed:
            return True
        by_doorbell = self.doorbell and not self.fast_start
        if self.tail is not None and (by_doorbell or self.outstanding):
            fits = request.register is RegisterName.DOORBELL and request.follows is self.tail
        else:
            restart = RegisterName.FAST_START if self.fast_start else RegisterName.ORB_POINTER
            fits = request.register is restart
        return fits and not self.needs_reset


def management_verb(orb: ManagementOrb) -> str | None:
    """The step that sends this ORB, with the options that it gives. None if there is none."""
    if not orb.notify or orb.rq_fmt or orb.password_length:
        return None
    password = orb.argument.to_bytes(8).rstrip(b"\0").decode("latin-1")
    typed = shlex.quote(password) if password.isascii() and password.isprintable() else None
    if orb.function in _PLAIN_FUNCTIONS:
        return kebab_name(Function(orb.function))
    if orb.function == Function.QUERY_LOGINS and orb.response_length >= 4 + 12 * 62:
        return "query-logins"
    if typed and orb.function == Function.SET_PASSWORD:
        return f"set-password {typed}"
    if typed and orb.function == Function.LOGIN and orb.response_length >= LoginResponse.SIZE:
        return "login" + options(
            {
                "exclusive": None if orb.exclusive else "no",
                "reconnect": str(orb.reconnect) if orb.reconnect else None,
                "password": typed if password else None,
            }
        )
    return None


class CommandSteps:
    """The ordinary steps for one command. Raises InputError if none would send the same ORB."""

    def __init__(
        self, command: FetchedCommand, speed: Speed, holder: int | None, block_size: int
    ) -> None:
        self._command, self._block_size = command, block_size
        self._orb = orb = command.fetched.orb
        raw = command.fetched.raw
        self._dummy = orb.rq_fmt == RequestFormat.DUMMY
        if orb.pack()[8:] != raw[8 : CommandOrb.SIZE] or not (orb.rq_fmt == 0 or self._dummy):
            raise InputError("it has reserved bits or codes")
        self.size, self._out = 0, b""
        self._options: dict[str, str | None] = {"notify": None if orb.notify else "no"}
        if orb.data_size and not self._dummy:
            if holder is not None and orb.data_node_id != holder:
                raise InputError("its buffer is in another node")
            self._describe_buffer(speed)

    def _describe_buffer(self, speed: Speed) -> None:
        command, orb = self._command, self._orb
        segments, info = buffer_of(command), command.fetched.info
        if segments is None and not (info.transfer and info.direction):
            raise InputError("the size of its buffer is not known")
        segments = segments or [(0, info.transfer or 0)]
        table = "normalized" if orb.page_size else "unrestricted"
        if (
            orb.page_table_present
            and command.segments
            and page_table_fault(segments, orb.page_bytes)
        ):
            raise InputError("its page table is bad")
        if orb.data_offset % 4 or any(base % 4 for base, _ in segments) or orb.spd >= len(Speed):
            raise InputError("it is misaligned, or has a reserved speed")
        if orb.page_size and not orb.page_table_present:
            raise InputError("a direct buffer has a page size")
        self.size = sum(length for _, length in segments)
        page = orb.page_bytes or PAGE
        table = table if orb.page_table_present else "none"
        DriverCommand(data_in=self.size, page_table=table, page_size=page)
        usual = "none" if self.size <= PAGE else "unrestricted"
        payload = orb.payload_bytes != MAX_PAYLOAD[min(orb.spd, speed)]
        self._options |= {
            "page_table": None if table == usual else table,
            "page_size": None if page == PAGE else str(page),
            "speed": None if orb.spd == speed else Speed(orb.spd).name.lower(),
            "max_payload": str(orb.payload_bytes) if payload else None,
        }
        if not orb.direction:
            content, moved = gather(command, segments)
            # The target never read the rest, so any bytes will do for it.
            period = period_of(content[:moved]) if moved < self.size else None
            self._out = (
                (content[:period] * (self.size // period + 1))[: self.size] if period else content
            )

    def alone(self, data: DataFile) -> tuple[str, str] | None:
        """The step that sends it and waits, with a comment. None if it must be queued."""
        if self._dummy or not self._orb.notify:
            return None
        fields, block = self._command.fetched.info.fields, self._command.fetched.command_block
        lba, blocks = getattr(fields, "lba", BLOCKS_16), getattr(fields, "blocks", 0)
        if lba < BLOCKS_16 and 0 < blocks <= 0xFFFF and self.size == blocks * self._block_size:
            count = {"blocks": str(blocks) if blocks > 1 else None}
            if self._orb.direction and block == read_cdb(lba, blocks).ljust(len(block), b"\0"):
                return f"read {lba}{options(count | self._options)}", ""
            for fua in False, True:
                if self._out and block == write_cdb(lba, blocks, fua).ljust(len(block), b"\0"):
                    more = {"out": data.spell(self._out), "fua": "yes" if fua else None}
                    return f"write {lba}{options(count | more | self._options)}", ""
        return self._general("cdb", data)

    def queued(self, data: DataFile) -> tuple[str, str]:
        if self._dummy and not any(self._command.fetched.command_block):
            return f"queue dummy=yes{options(self._options)}", ""
        step, comment = self._general("queue", data)
        return step + " dummy=yes" * self._dummy, comment

    def _general(self, verb: str, data: DataFile) -> tuple[str, str]:
        fetched = self._command.fetched
        words, comment = cdb_words(fetched.command_block, fetched.info, verb)
        fills = fetched.info.transfer == len(self._out)
        buffer = {
            "in": str(self.size) if self.size and self._orb.direction else None,
            "out": data.spell(self._out, pattern=fills) if self._out else None,
        }
        return f"{verb} {words}{options(buffer | self._options)}", comment


def expected_data(command: FetchedCommand, data: DataFile) -> str:
    """The words of an `expect` for the data that a command brought in."""
    segments = buffer_of(command)
    failed = command.status is None or command.status.resp
    if failed or not (command.fetched.orb.direction and command.data and segments):
        return ""
    content, moved = gather(command, segments)
    if moved < len(content):
        return f"data={data.spell(content[:moved], pattern=False)} at=0"
    return f"data={data.spell(content)}"
