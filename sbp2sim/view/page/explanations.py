"""Why each thing happened, in a sentence or two. `describe` says what it was."""

from busmodel import Ack, BusReset, Event, Packet, Plug, RCode, Unplug
from busmodel.codes import READS, RETRY_ACKS
from sbp2sim import events
from sbp2sim.protocol import AgentState, Function, RequestFormat, Resp, SbpStatus, Src, Status
from sbp2sim.protocol.roles import RegisterName, Role
from sbp2sim.protocol.states import AgentEvent, LoginEvent
from sbp2sim.scsi import ScsiStatus
from sbp2sim.scsi.sense import SenseKey
from sbp2sim.text import count
from sbp2sim.trace.captures import Alias, Capture, Gap, unknown
from sbp2sim.trace.decoding import decoded
from sbp2sim.view.page.panel_state import AgentPanel, place

REFUSED = "This write has no effect: it is refused, as the next event shows."

_ROLES = {
    Role.ROM: "part of the configuration ROM",
    Role.REGISTER: "a register",
    Role.MANAGEMENT_ORB: "the management ORB",
    Role.PASSWORD: "the password that the ORB points to",
    Role.RESPONSE: "the response to the management ORB",
    Role.ORB: "a command ORB",
    Role.NEXT_ORB: "the last ORB's next_ORB field",
    Role.PAGE_TABLE: "the page table",
    Role.DATA: "a piece of the command's data",
    Role.STATUS: "a status block",
}
_RCODES: dict[int, str] = {
    RCode.CONFLICT_ERROR: "A conflict error means that the node cannot take this request just now.",
    RCode.DATA_ERROR: "A data error means that the data was damaged, or was not available.",
    RCode.TYPE_ERROR: "A type error means the wrong kind or length of request for this address, or"
    " a sender that may not use it.",
    RCode.ADDRESS_ERROR: "An address error means that the node has nothing at this address.",
}
_REGISTERS: dict[str, str] = {
    RegisterName.MANAGEMENT_AGENT: "The initiator has built a management ORB in its own memory, and"
    " sends only the address. The target will read the ORB from there.",
    RegisterName.AGENT_RESET: "A write of any value puts the fetch agent in RESET and drops its"
    " commands without status. The login stays.",
    RegisterName.UNSOLICITED_STATUS_ENABLE: "This allows the target to send one status block that"
    " answers no ORB. The initiator must write it again to allow the next.",
    "BUSY_TIMEOUT": "This tells the target how often to try again when the initiator acknowledges"
    " one of its packets as busy.",
    "RESET_START": "A write here resets the node as a whole, which ends every login.",
    RegisterName.ORB_POINTER: "The initiator has built one or more ORBs in its own memory, and"
    " sends only the address of the first. From here on the target does the work.",
    RegisterName.FAST_START: "The initiator sends a copy of the ORB itself, and perhaps of its page"
    " table. That saves the target the time to fetch them.",
    RegisterName.DOORBELL: "The doorbell carries no address. It tells the target to read the last"
    " ORB's next_ORB again, because that has changed.",
}
_WRITES_BY_STATE: dict[tuple[str, str], str] = {
    (RegisterName.ORB_POINTER, "ACTIVE"): "The agent is still walking a list, so it cannot take"
    " another. To add ORBs now, link them to the last one and write DOORBELL.",
    (RegisterName.ORB_POINTER, "SUSPENDED"): "The agent has reached the end of its list, so the"
    " initiator may start a new list by its address instead of linking to the old list and writing"
    " DOORBELL.",
    (RegisterName.ORB_POINTER, "DEAD"): "The agent is DEAD and ignores this. AGENT_RESET has to"
    " come first.",
    (RegisterName.DOORBELL, "DEAD"): "The agent is DEAD and ignores this. AGENT_RESET has to come"
    " first.",
    (RegisterName.DOORBELL, "RESET"): "An agent in RESET has no list to look at again, so it"
    " ignores the doorbell. Only ORB_POINTER starts it.",
    (RegisterName.DOORBELL, "ACTIVE"): "The agent is still fetching. It remembers the doorbell, in"
    " case a null next_ORB is already on its way to it.",
    (RegisterName.AGENT_RESET, "DEAD"): "The initiator has seen that the agent is DEAD. This write"
    " brings it back to RESET with its list forgotten, so the next ORB must come by ORB_POINTER.",
}
_STATES = {
    AgentState.RESET: "RESET: it has no list, and waits for ORB_POINTER.",
    AgentState.ACTIVE: "ACTIVE: it is walking a list.",
    AgentState.SUSPENDED: "SUSPENDED: it has read a null next_ORB, and waits for DOORBELL or"
    " ORB_POINTER.",
    AgentState.DEAD: "DEAD: it fetches nothing until AGENT_RESET.",
}
_FUNCTIONS: dict[int, str] = {
    Function.LOGIN: "LOGIN asks for a fetch agent. It names a buffer for the response, and the"
    " Status_FIFO that will get the status of every later command.",
    Function.QUERY_LOGINS: "QUERY LOGINS asks who is logged in to the unit.",
    Function.RECONNECT: "RECONNECT claims a login again after a bus reset, from whatever node ID"
    " the initiator has now.",
    Function.SET_PASSWORD: "SET PASSWORD changes the password that later logins must give.",
    Function.LOGOUT: "LOGOUT gives the login back, so that another initiator can have the unit.",
    Function.ABORT_TASK: "ABORT TASK asks the target to give up one ORB. The agent carries on.",
    Function.ABORT_TASK_SET: "ABORT TASK SET drops this login's commands and makes its agent DEAD.",
    Function.LOGICAL_UNIT_RESET: "LOGICAL UNIT RESET drops every login's commands to the unit.",
    Function.TARGET_RESET: "TARGET RESET drops every command to every unit. Logins stay.",
}
_AGENT_STEPS: dict[str, str] = {
    AgentEvent.BUS_RESET: "Node IDs may have changed, so the agent's addresses could now mean"
    " another node's memory. It drops its commands without status and forgets its list.",
    AgentEvent.AGENT_RESET: "The agent has no list and no commands now. Only a write to ORB_POINTER"
    " starts it again.",
    AgentEvent.ORB_POINTER: "The agent keeps the address in ORB_POINTER and fetches from there.",
    AgentEvent.FAST_START: "The write brought the ORB itself, so the agent need not fetch it.",
    AgentEvent.DOORBELL: "The agent notes the doorbell. At the end of the list, that makes it read"
    " the last next_ORB again.",
    AgentEvent.NEXT_ORB: "next_ORB holds an address, so ORB_POINTER moves on to it. The agent"
    " fetches that ORB as soon as it has room.",
    AgentEvent.END_OF_LIST: "A null next_ORB ends the list. ORB_POINTER stays on that ORB, so that"
    " a doorbell can make the agent look again. Commands already fetched still run.",
    AgentEvent.ERROR: "Later ORBs may depend on the one that failed, so the agent drops them all"
    " and stops. The initiator decides what to send again.",
    AgentEvent.ABORT: "This login's commands were aborted, and get no status. The agent fetches"
    " nothing until AGENT_RESET.",
}
_LOGIN_STEPS: dict[str, str] = {
    LoginEvent.LOGIN: "The target now ties this login to the initiator's EUI-64. Its fetch agent"
    " starts in RESET, and takes requests only from that node.",
    LoginEvent.BUS_RESET: "The target no longer knows the initiator's node ID. It keeps the login"
    " for the agreed time, and refuses the agent's registers until a RECONNECT.",
    LoginEvent.RECONNECT: "The EUI-64 matches, so the login goes on at the sender's node ID, with"
    " the same agent address and Status_FIFO.",
    LoginEvent.EXPIRY: "No RECONNECT came in time. The initiator has to log in again.",
    LoginEvent.LOGOUT: "The login_ID and the agent's registers are gone.",
    LoginEvent.RESET: "Every login ends when the whole node is reset or loses its power.",
    LoginEvent.STATUS_UNDELIVERED: "The initiator may never have learned of this login, so keeping"
    " it would only lock that initiator out.",
    LoginEvent.REPLACED: "This target lets an initiator's new LOGIN take the place of its old one.",
}
_SENSE_KEYS: dict[int, str] = {
    SenseKey.UNIT_ATTENTION: "A unit attention reports a change in the unit, and no fault in the"
    " command. The unit refuses one command so that the initiator learns of the change. Send the"
    " command again.",
    SenseKey.NOT_READY: "The unit cannot reach its medium just now.",
    SenseKey.MEDIUM_ERROR: "The medium failed.",
    SenseKey.ILLEGAL_REQUEST: "The unit does not accept this command as it was sent.",
    SenseKey.DATA_PROTECT: "The medium is protected.",
}
_SBP_STATUS: dict[int, str] = {
    SbpStatus.ACCESS_DENIED: "The target denies access. The password may be wrong, another login"
    " may be exclusive, or this login may exist already or belong to another initiator.",
    SbpStatus.LOGIN_ID_NOT_RECOGNIZED: "The target has no such login; it may have expired, or ended"
    " when the power was lost. The initiator has to log in again.",
    SbpStatus.FUNCTION_REJECTED: "The target refuses the function. Many bridges give this answer to"
    " a RECONNECT that comes too late.",
    SbpStatus.RESOURCES_UNAVAILABLE: "The target has no room for this request.",
    SbpStatus.DUMMY_ORB_COMPLETED: "A dummy ORB does nothing but hold a place in the list.",
    SbpStatus.REQUEST_ABORTED: "ABORT TASK ended this command before it was done.",
}
_UNIT_TOPICS = {
    "lost": "These writes had ended GOOD, but they were only in the cache when the power was lost.",
    "power": "The power condition decides whether commands can reach the medium.",
    "medium": "Commands that need a medium fail while none is loaded.",
    "prevent": "While removal is prevented, the unit does not eject its medium.",
    "reservation": "A reservation makes the unit refuse some commands of other initiators.",
}
_FIXED: dict[type[Event], str] = {
    events.TargetAdded: "A target takes commands. The initiator gives it addresses, and the"
    " target then reads and writes the initiator's memory itself.",
    events.OperatorAction: "No packet caused this. The user acted on the device, or it failed.",
    events.Poke: "The initiator changes its own memory. Nothing crosses the bus, so the target"
    " learns of this only if it reads there.",
    events.Step: "The scenario takes this step next.",
    events.FaultAdded: "A fault is set up, to test how the driver copes with it.",
    events.FaultHit: "A fault takes effect here. The simulator does this on purpose, and the driver"
    " is not to blame.",
    events.KernelMessage: "The guest's kernel wrote this line to its log at this moment.",
    events.JobReport: "The C library's job tells what it asked of the driver, or what the driver"
    " answered.",
    decoded.Unanswered: "ack_pending promised a response, and none has come. A requester gives up"
    " after its split timeout, which is 100 ms unless it was set higher, and at a bus reset.",
    decoded.LateResponse: "A requester that has given up ignores the response. It must not have"
    " used the same tlabel again meanwhile, or it takes this for the answer to the newer request.",
    Capture: "A capture holds packets only, so the page cannot show what went on inside a node, or"
    " what came before the capture began.",
    Gap: "What follows may answer requests that are missing.",
    Alias: "A log that is written on a node often does not say which node that is.",
    Plug: "Plugging in a cable resets the bus.",
    Unplug: "Pulling a cable resets the bus.",
    decoded.LoginStored: "The target accepts the login. It writes to the response buffer a login_ID"
    " for later management ORBs, and the address of this login's own fetch agent.",
    decoded.LoginsListed: "The target writes its list of logins to the buffer that the ORB named.",
}


def why_packet(packet: Packet, role: Role) -> str:
    hidden = unknown(packet)
    if packet.is_request:
        text = f"A request to {'read' if packet.tcode in READS else 'write'} "
        text += _ROLES.get(role, "an address with no known part in SBP-2") + "."
    elif packet.rcode:
        text = f"The response refuses the request. {_RCODES.get(packet.rcode, '')}"
    elif role in _ROLES and packet.data:
        text = f"The response brings {_ROLES[role]}. Its tlabel ties it to the request."
    else:
        text = "The response ends the transaction. Its tlabel ties it to the request."
    if "ack" in hidden:
        return f"{text} The capture does not show its ack."
    if packet.ack in RETRY_ACKS:
        return f"{text} The receiver is busy and has not taken it; the sender may try again."
    if packet.ack == Ack.MISSING:
        return f"{text} No ack came, so the sender cannot tell whether it arrived."
    if packet.is_request and packet.ack == Ack.PENDING:
        return f"{text} ack_pending means that it arrived, and that a response will follow."
    if packet.is_request and packet.ack == Ack.COMPLETE:
        return f"{text} ack_complete ends the transaction at once, with no response packet."
    return text


def why(event: Event, agent: AgentPanel | None) -> str:
    """Why an event happened. `agent` is the one that it concerns, as it was before."""
    text = _why(event, agent)
    if isinstance(event, decoded.Decoded) and event.inferred:
        text += " (Inferred from its shape: the capture lacks what would prove it.)"
    return text


def _why(event: Event, agent: AgentPanel | None) -> str:
    match event:
        case BusReset():
            return (
                "At a bus reset the nodes get new IDs. Unfinished transactions are lost, and an old"
                " node ID may now belong to another node."
            )
        case decoded.RomRead():
            return _rom_read(event)
        case decoded.Access():
            return _access(event, agent)
        case decoded.Failed():
            return _failed(event, agent)
        case decoded.ManagementFetched():
            purpose = _FUNCTIONS.get(event.orb.function, "SBP-2 defines no such function.")
            return f"The target reads the ORB from the initiator's memory. {purpose}"
        case decoded.CommandFetched(late=True):
            return "The agent dropped its commands while this read was under way, so it never runs."
        case decoded.CommandFetched():
            return _command(event, agent)
        case decoded.LinkRead():
            seen = "It is still null, so there is nothing to fetch."
            if not event.link.null:
                seen = f"It was null and now holds {place(event.link.next_orb)}: the list goes on."
            return (
                "After the doorbell the target reads the last ORB's link again, without running"
                f" that ORB again. {seen}"
            )
        case decoded.PageTableFetched():
            total = count(sum(length for _, length in event.segments), "byte")
            return (
                "page_table_present is set, so the ORB points to a list of the buffer's pieces"
                f"{'' if event.missing else f', {total} in all'}. The data is in the order of the"
                " table, wherever the pieces lie in memory."
            )
        case decoded.DataMoved():
            return _data(event)
        case decoded.StatusStored():
            return _status(event)
        case events.AgentChange():
            if event.old == event.new and event.cause in (
                AgentEvent.ORB_POINTER,
                AgentEvent.DOORBELL,
            ):
                register = event.cause.split()[0]
                return _WRITES_BY_STATE.get((register, event.old), _AGENT_STEPS[event.cause])
            return _AGENT_STEPS.get(event.cause, "")
        case events.LoginChange():
            return _LOGIN_STEPS.get(event.cause, "")
        case events.PendingSenseChanged() if event.pending:
            return (
                "The unit has a condition to report to this login. It does so by failing a command,"
                " or by unsolicited status if that is enabled."
            )
        case events.PendingSenseChanged():
            return "The unit has nothing more to report to this login."
        case events.UnitChange(topic="cache") if event.value:
            return (
                "Written blocks wait in the cache, though their WRITE ends GOOD. A loss of power"
                " would lose them; SYNCHRONIZE CACHE puts them on the medium."
            )
        case events.UnitChange(topic="cache"):
            return "The cache holds nothing unwritten: it was flushed, or lost with the power."
        case events.UnitChange():
            return _UNIT_TOPICS.get(event.topic, "")
    return _FIXED.get(type(event), "")


def _rom_read(event: decoded.RomRead) -> str:
    if event.transaction.management:
        return (
            "The target finds out which initiator this is. A node ID lasts only until the next bus"
            " reset, so a login belongs to the EUI-64 in the initiator's ROM."
        )
    if len(event.quadlets) < 5 and min(event.quadlets, default=0) >= 20:
        return "Past its first five quadlets, a ROM is a tree of directories of keys and values."
    if max(event.quadlets, default=0) < 20:
        return (
            "A node ID says nothing of which device has it. The bus information block at the start"
            " of the ROM holds the EUI-64, which does."
        )
    return (
        "Every node has a configuration ROM at the same address. In a target's, the unit directory"
        " says that it supports SBP-2, which logical units it has, and where MANAGEMENT_AGENT is."
    )


def _access(event: decoded.Access, agent: AgentPanel | None) -> str:
    register = event.register or ""
    if event.operation == "write" and register in _REGISTERS:
        state = agent.state if agent else None
        return _WRITES_BY_STATE.get((register, state or ""), _REGISTERS[register])
    if register == RegisterName.AGENT_STATE and event.operation == "read" and event.data:
        state_read = AgentState(event.data[-1] & 3)
        return f"The initiator asks for the fetch agent's state. It is {_STATES[state_read]}"
    if register == RegisterName.STATUS_FIFO:
        return "The target writes to the Status_FIFO, but the trace holds no whole status block."
    if register:
        return f"{register} is one of the node's control and status registers."
    return "Nothing earlier in the trace makes this address an SBP-2 register, ORB or buffer."


def _failed(event: decoded.Failed, agent: AgentPanel | None) -> str:
    if agent and agent.disconnected and event.error == "type error":
        return "This login is not connected. After a bus reset, RECONNECT has to come first."
    if event.error == "conflict error" and event.register == RegisterName.ORB_POINTER:
        return _WRITES_BY_STATE[RegisterName.ORB_POINTER, "ACTIVE"]
    if event.error == "conflict error" and event.register == RegisterName.MANAGEMENT_AGENT:
        return "The management agent takes one ORB at a time, and is busy with another."
    if event.error == "no ack":
        return "Nothing acknowledged the packet: the node is gone, or the packet or ack was lost."
    if "tardy" in event.error:
        return (
            "The receiver is in a power-saving state, and is waking up. The sender may try again."
        )
    if "busy" in event.error:
        return "The receiver is busy and has not taken the request. The sender may try again."
    for rcode, meaning in _RCODES.items():
        if event.error.endswith(RCode(rcode).name.lower().replace("_", " ")):
            return meaning
    return ""


def _command(event: decoded.CommandFetched, agent: AgentPanel | None) -> str:
    orb, came = event.orb, ""
    if agent and (agent.tail or agent.pending_rows):
        came = ", at the address in ORB_POINTER"
        if agent.tail:
            came = f", following next_ORB from {place(agent.tail.event.address)}"
    text = f"The target reads this ORB from the initiator's memory{came}."
    if event.fast_start:
        text = "The target takes this ORB from the write to FAST_START, and need not read it."
    if orb.rq_fmt == RequestFormat.DUMMY:
        text += " It is a dummy, which only holds a place in the list."
    elif not orb.data_size:
        text += " It holds a command that needs no buffer."
    else:
        where = "a page table" if orb.page_table_present else "its buffer"
        text += f" It holds the command and the address of {where}, but no data."
    if orb.null:
        return f"{text} Its next_ORB is null, so the list ends here."
    return f"{text} Its next_ORB is set, so the list goes on."


def _data(event: decoded.DataMoved) -> str:
    if event.direction == "in":
        text = "The target writes the data straight into the initiator's buffer."
    else:
        text = "The initiator does not send the data: the target reads it from the buffer when it"
        text += " is ready for it."
    if (orb := event.command and event.command.orb) and event.packets > 1:
        text += f" The ORB's max_payload allows {orb.payload_bytes} bytes in a packet"
        text += ", and no packet spans two segments." if orb.page_table_present else "."
    return text


def _status(event: decoded.StatusStored) -> str:
    status = event.status
    if status.src == Src.UNSOLICITED:
        return (
            "src 2 marks a status block that answers no ORB: the target reports a condition of its"
            " own accord. It sends no other until the initiator writes UNSOLICITED_STATUS_ENABLE"
            " again."
        )
    if not status.good or status.sbp_status:
        dead = " The dead bit is set: AGENT_RESET must come before the next ORB."
        return _failure(status) + (dead if status.dead and not event.management else "")
    if event.management:
        return "The status block, written to the address that the ORB gave, ends the request."
    text = "The target ends the command by writing a status block to the Status_FIFO. It names the"
    text += " ORB by its address; the buffer is now the initiator's again."
    if status.src == Src.NEXT_ORB_NULL:
        return f"{text} src 1: next_ORB was null, so a doorbell would make it read this ORB again."
    return f"{text} src 0: the list goes on after this ORB."


def _failure(status: Status) -> str:
    if status.resp == Resp.TRANSPORT_FAILURE:
        return (
            "resp 1: one of the target's own transactions failed, so the fault is on the bus or in"
            " an address that it was given. sbp_status says which and how."
        )
    if status.resp:
        return "The target rejects the ORB itself, not the command in it."
    if status.sense:
        known = _SENSE_KEYS.get(status.sense.key, "The command failed.")
        if status.sense.key == SenseKey.UNIT_ATTENTION:
            return known
        return f"{known} The sense data comes in the status block, so no REQUEST SENSE is needed."
    if status.status == ScsiStatus.RESERVATION_CONFLICT:
        return "Another initiator has reserved the unit."
    return _SBP_STATUS.get(status.sbp_status, f"The request ended with {status}.")
