import pytest

from tests.commandline import cli
from tests.explain.linux_faults import LOGS
from tests.trace.captures.pastes import attachment, multipart
from tests.trace.captures.texts import OHCI
from tests.trace.test_file import TEXT as TRACE

LOG = LOGS / "status-lost.txt"


def test_facts_and_guesses_are_apart():
    facts, guesses = cli("explain", LOG).out.split("(guesses, the likeliest first)")
    assert "sbp2_scsi_abort" in facts
    assert "fault " not in facts
    assert "Same symptom here: fault drop kind=status" in guesses


def test_json():
    (record,) = cli("explain", LOG, "--json").records
    assert list(record) == [
        "name",
        "form",
        "lines",
        "problems",
        "notes",
        "record",
        "unknown",
        "understood",
    ]
    assert record["problems"][0]["causes"][0]["simulate"] == "fault hang cure=agent-reset"


@pytest.mark.parametrize("command", ["show", "check"])
def test_other_commands_point_here(command):
    ran = cli(command, LOG)
    assert (ran.status, "sbp2sim explain" in ran.err) == (2, True)


@pytest.mark.parametrize("command", ["explain", "rom"])
def test_text_before_a_trace_is_named_as_the_cause(command, tmp_path):
    (path := tmp_path / "mail").write_text(f"Here it is:\n{TRACE}")
    ran = cli(command, path)
    assert (ran.status, "other text comes before its header" in ran.err) == (2, True)


def test_a_mail_with_a_log_in_its_text_and_a_capture_attached(tmp_path):
    mail = multipart("mixed", f"\n{LOG.read_text()}", attachment(OHCI.encode()))
    (path := tmp_path / "mail.eml").write_text(mail)
    forms = [record["form"] for record in cli("explain", path, "--json").records]
    assert forms == [
        "a kernel log from Linux",
        "a capture (firewire-ohci debug log) with 4 packets",
    ]


def test_pasted_text_stays_text(tmp_path):
    nasty = "\x1b]0;x\x07\u202e[bold]{0}"
    mail = multipart(
        "mixed",
        f"\nsd 6:0:0:0: CDB: {nasty} 28 00 00 00 00 08 00 00 10 00\n",
        attachment(OHCI.encode()).replace("name=log.gz", f'name="{nasty}"'),
    )
    (path := tmp_path / "mail.eml").write_text(mail)
    ran = cli("explain", path)
    assert "\\x1b]0;x\\x07\\u202e[bold]{0}" in ran.out
    assert (ran.out + ran.err).replace("\n", "").isprintable()
