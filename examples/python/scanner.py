"""A logical unit of your own: a scanner that takes 5 ms for a line of grey."""

import sbp2sim
from sbp2sim import CheckCondition, LogicalUnit, Sense, SenseKey

READ = 0x28


class Scanner(LogicalUnit):
    device_type = 0x06

    def __init__(self):
        self.logins = []

    def login(self, nexus):
        self.logins.append(nexus)

    def logout(self, nexus):
        self.logins.remove(nexus)

    def press_button(self):
        self.host.record_outside("press_button")
        for nexus in self.logins:
            nexus.post(Sense(SenseKey.UNIT_ATTENTION, 0x80))

    async def execute(self, task):
        if sense := task.nexus.take():
            raise CheckCondition(sense)
        if task.cdb[0] != READ:
            raise CheckCondition(Sense(SenseKey.ILLEGAL_REQUEST, 0x20))
        for grey in range(await task.data_in_size() // 100):
            await self.host.sleep(5_000_000)
            await task.send(bytes([grey]) * 100)


async def main():
    async with sbp2sim.open_simulation() as sim:
        scanner = Scanner()
        sim.add_target("scanner", units=[scanner], product="FLATBED")
        session = await sim.add_initiator().login()
        await session.enable_unsolicited()
        scanner.press_button()
        print("button:", (await session.unsolicited()).sense.code)
        picture = (await session.command(bytes([READ]), data_in=400)).check()
        print("greys:", list(picture[::100]))


if __name__ == "__main__":
    sbp2sim.run(main)
