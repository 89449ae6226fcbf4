"""The table of fields is whole, and its cases do put other values on the wire."""

from collections import defaultdict
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache

import pytest

from busmodel import BusReset
from busmodel.topology import SelfId
from configrom import parse_rom
from configrom.formats import BlockHeader, BusInfo, Key, RomHeader
from sbp2sim import DriverError
from sbp2sim.protocol.orb import LoginResponse
from sbp2sim.protocol.registers import LogicalUnitNumber, UnitCharacteristics
from sbp2sim.protocol.roles import Role
from sbp2sim.protocol.status import CommandStatus, StatusHeader
from sbp2sim.rbc.draft import DraftDevicePage
from sbp2sim.rbc.standard import DevicePage
from sbp2sim.sbc.read_write import CapacityData, CapacityData16
from sbp2sim.sbc.unit import BlockDescriptor, CachingPage
from sbp2sim.spc.inquiry import StandardData
from sbp2sim.spc.mode import ModeHeader6, ModeHeader10
from sbp2sim.testing.catalogue import fixed_cases
from sbp2sim.testing.driver import Driver, Ending, Outcome
from sbp2sim.testing.execution import Conditions, execute
from sbp2sim.testing.grading.evidence import RunEvidence
from sbp2sim.testing.reference import copy_job
from tests.testing.cases.fields import FIELDS, Fixed, declared, entries

CASES = {case.name: case for case in fixed_cases("far-end")}
#: The commands that a disk driver may send beside the copy, with the formats in their data.
QUESTIONS = {
    "12 00 00 00 24 00": {StandardData: 0},
    "25 00 00000000 00 0000 00": {CapacityData: 0},
    "9e 10 0000000000000000 00000020 00 00": {CapacityData16: 0},
    "1a 00 3f 00 ff 00": {ModeHeader6: 0},
    "5a 00 3f 00000000 00ff 00": {ModeHeader10: 0},
    "1a 00 08 00 ff 00": {BlockDescriptor: 4, CachingPage: 12},
    "1a 08 06 00 ff 00": {DevicePage: 4},
    "5a 08 3e 00000000 00ff 00": {DraftDevicePage: 8},
}
ROM_VALUES = {
    Key.UNIT_CHARACTERISTICS: UnitCharacteristics,
    Key.LOGICAL_UNIT_NUMBER: LogicalUnitNumber,
}


class Observer(Driver):
    """A driver that does the job, asks every question, and notes each value of each field."""

    def __init__(self):
        self.values = defaultdict(set)

    def note(self, form, data):
        if data:
            fields = form.unpack(data.ljust(form.SIZE, b"\0"))
            for name in declared(form):
                self.values[form, name].add(getattr(fields, name))
            if form is StatusHeader:  # every run has both values, so note what they come with
                self.values[form, "dead"].add((fields.dead, fields.len, fields.sbp_status))

    def run(self, simulation, stop):
        sent = []
        simulation.faults.packets.rewrites.append(lambda *seen: sent.append(seen))
        simulation.faults.packets.update()
        simulation.subscribe(self._note_self_ids)
        simulation.complete(self._work(simulation))
        for target in simulation.targets.values():
            self._note_rom(target.node.rom)
        for _, packet, request in sent:
            if request.role is Role.RESPONSE:
                self.note(LoginResponse, packet.data)
            elif request.role and request.role.general is Role.STATUS:
                self.note(StatusHeader, packet.data)
                self.note(CommandStatus, packet.data[StatusHeader.SIZE :])
        return Outcome(Ending.DONE)

    async def _work(self, simulation):
        with suppress(DriverError):
            await copy_job(simulation, self.job)
        with suppress(DriverError):
            asker = simulation.initiators["host"]
            session = next(iter(asker.sessions), None) or await asker.login(reconnect=15)
            for cdb, forms in QUESTIONS.items():
                if len(cdb := bytes.fromhex(cdb)) <= session.unit.orb_size - 20:
                    result = await session.command(cdb, 255)
                    for form, at in forms.items() if result.good else ():
                        self.note(form, result.data[at:])

    def _note_self_ids(self, event):
        for self_id in event.self_ids if isinstance(event, BusReset) else ():
            self.note(SelfId, self_id.to_bytes(4))

    def _note_rom(self, image):
        for form, at in (RomHeader, 0), (BusInfo, 4), (BlockHeader, 20):
            self.note(form, image[at:])
        rom = parse_rom(image)
        below = [d for unit in rom.units for d in unit.subdirectories(Key.LOGICAL_UNIT_DIRECTORY)]
        found = [entry for each in (rom.root, *rom.units, *below) for entry in each.entries]
        for key in Key:
            values = [entry.value for entry in found if entry.key == key]
            self.values[Key, key.name].add(tuple(values))
            for value in values if key in ROM_VALUES else ():
                self.note(ROM_VALUES[key], value.to_bytes(3))


@cache
def observed(name):
    execute(observer := Observer(), RunEvidence(CASES[name]), Conditions(), id)
    return observer.values


@pytest.mark.parametrize("form", FIELDS, ids=lambda form: form.__name__)
def test_each_declared_field_has_an_entry(form):
    assert sorted(entries(form)) == sorted(declared(form))


@pytest.mark.parametrize("form", FIELDS, ids=lambda form: form.__name__)
def test_each_pattern_has_a_case_in_which_the_field_has_another_value(form):
    ordinary = "profile/sbc" if form in (BlockDescriptor, CachingPage, CapacityData16) else "plain"
    unchanged = [
        (field, pattern)
        for field, entry in entries(form).items()
        for pattern in ([] if isinstance(entry, Fixed) else entry.split())
        if not any(
            observed(name)[form, field] - observed(ordinary)[form, field]
            for name in CASES
            if fnmatchcase(name, pattern)
        )
    ]
    assert unchanged == []
