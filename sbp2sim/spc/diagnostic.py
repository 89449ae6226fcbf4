"""SEND DIAGNOSTIC."""

from configrom.wire import Wire, bits, byte, wire
from sbp2sim.scsi import sense_codes as codes
from sbp2sim.scsi.commands import Access, command, control_field, opcode_field
from sbp2sim.scsi.unit import LogicalUnit, Task


@wire(size=6)
class SendDiagnostic(Wire):
    """The CDB of SEND DIAGNOSTIC."""

    opcode: int = opcode_field(0x1D)
    self_test_code: int = bits(3, "A self-test other than the default one")
    pf: bool = bits(1, "The list holds pages")
    self_test: bool = bits(1, "Run the default self-test", at=byte(1, 2))
    devoffl: bool = bits(1, "The test may disturb other logical units")
    unitoffl: bool = bits(1, "The test may change the medium")
    length: int = bits(16, "Bytes in the parameter list", at=byte(3))
    control: int = control_field(5)


def _describe(cdb: SendDiagnostic) -> list[str]:
    return ["default self-test" * cdb.self_test]


@command("SEND DIAGNOSTIC", 0x1D, SendDiagnostic, "out", "length", Access.WRITE, _describe)
async def send_diagnostic(unit: LogicalUnit, task: Task, cdb: SendDiagnostic) -> None:
    """The default self-test passes at once. There are no other tests, and no diagnostic pages."""
    for unsupported in "self_test_code", "length":
        if getattr(cdb, unsupported):
            raise codes.invalid(cdb, unsupported)
