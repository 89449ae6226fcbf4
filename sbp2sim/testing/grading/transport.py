"""The transport's own part in a run, for a driver that uses the C library's ready job.

That job reports each command that it gives the transport, and each answer. Retries, unit
attentions and flushing are the job's, and so they are never the driver's mistakes.
"""

from collections.abc import Iterator
from itertools import pairwise

from sbp2sim.events import JobReport
from sbp2sim.record.entries import FLUSHES, READS, REQUEST_SENSE, WRITES, Mark, RequestEntry
from sbp2sim.scsi import ScsiStatus
from sbp2sim.testing.grading import story
from sbp2sim.testing.grading.copy import INQUIRY
from sbp2sim.testing.grading.evidence import RunEvidence, Shortfall
from sbp2sim.testing.grading.setbacks import CAPACITY
from sbp2sim.text import count, display_name
from sbp2sim.units import describe_cdb

#: The causes that would blame the transport for not repeating a command.
_POLICY = (
    "command-not-repeated",
    "retries-failed",
    "request-refused",
    "stopped-after-success",
    "stopped-after-recovery",
)


def _answers(run: RunEvidence) -> Iterator[tuple[Mark, JobReport, list[RequestEntry]]]:
    """Each answer of the transport, with the commands that it had started for it."""
    commands, index = run.commands, 0
    for (asked, _), (mark, answer) in pairwise(run.record.job_reports):
        if answer.what == "answer":
            while index < len(commands) and commands[index].start.packet <= asked.packet:
                index += 1
            first = index
            while index < len(commands) and commands[index].start <= mark:
                index += 1
            yield mark, answer, commands[first:index]


def _text(answer: JobReport) -> str:
    if answer.status is None:
        return f"the error '{answer.text}'"
    return f"{display_name(ScsiStatus, answer.status)} {answer.sense.hex('/')}".strip()


def wrong_answer(run: RunEvidence) -> Shortfall | None:
    """The problem that the transport told the job something else than the disk had said."""
    for mark, answer, started in _answers(run):
        own = [r for r in started if r.opcode != REQUEST_SENSE and (r.fetched or r.told)] or started
        if answer.status is None or not own or answer.cdb[0] == REQUEST_SENSE:
            continue
        last = own[-1]
        needed = answer.cdb[0] in (*READS, *WRITES, *FLUSHES, *CAPACITY, INQUIRY)
        came = last.outcome <= mark
        if answer.status == ScsiStatus.GOOD:
            wrong = needed and not any(r.succeeded and r.outcome <= mark for r in own)
        else:
            sense = last.status.sense if last.status and last.told and came else None
            given = answer.sense.hex("/")
            wrong = sense is not None and bool(sense.key) and given not in (sense.code, "")
            wrong |= bool(given) and not any(r.told and r.outcome <= mark for r in started)
        if wrong:
            who = "The transport" if came else "Before that ORB's own status, the transport"
            said = f"{who} answered the job with {_text(answer)}."
            text = story.sentences(story.fate(run, last), story.strays(run, last.start, mark), said)
            return Shortfall("wrong-answer", text, until=last.start.packet)
    return None


def apart_from_job(run: RunEvidence, problem: Shortfall) -> Shortfall:
    """The problem of a driver that stopped, with the ready job's part in it told apart."""
    answers, reports = list(_answers(run)), run.record.job_reports
    if reports and reports[-1][1].what == "command" and problem.cause in _POLICY:
        effect = f"The transport never answered the job's last command. {problem.effect}"
        return problem._replace(cause="transport-stuck", effect=effect)
    if not answers or reports[-1][1].what != "gave-up":
        return problem
    why, (_, answer, _) = run.record.job_reports[-1][1].text, answers[-1]
    unsent = next((n for n, (_, _, sent) in enumerate(reversed(answers)) if sent), len(answers))
    effect = f"The ready job gave up: {why}."
    if wrong := wrong_answer(run):
        return wrong._replace(effect=effect)
    if unsent:
        name, size = describe_cdb(answer.cdb).name, count(len(answer.cdb), "byte")
        more = f"The transport started no ORB for the job's last command, {name}, a CDB of {size}"
        more += f", nor for the {unsent - 1} before it." if unsent > 1 else "."
        cause = "transport-stuck" if problem.cause in _POLICY else problem.cause
        return problem._replace(cause=cause, effect=story.sentences(more, effect))
    if problem.cause in _POLICY and answer.status is not None:
        effect += " That is the job's decision, and no mistake of the transport."
        return problem._replace(cause="job-gave-up", effect=effect, allowed=True)
    cause = "transport-keeps-failing" if problem.cause in _POLICY else problem.cause
    return problem._replace(cause=cause, effect=effect)
