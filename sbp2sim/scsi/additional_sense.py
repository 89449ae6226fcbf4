"""Names of additional sense codes."""

_NAMES = {
    (0x20, 0x00): "INVALID COMMAND OPERATION CODE",
    (0x21, 0x00): "LOGICAL BLOCK ADDRESS OUT OF RANGE",
    (0x24, 0x00): "INVALID FIELD IN CDB",
    (0x29, 0x00): "POWER ON, RESET, OR BUS DEVICE RESET OCCURRED",
}


def additional_sense_name(asc: int, ascq: int, information: int | None = None) -> str | None:
    return _NAMES.get((asc, ascq))
