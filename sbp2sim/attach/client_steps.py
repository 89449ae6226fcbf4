"""The scenario steps that a client sends in step frames."""

import json
from collections import deque
from collections.abc import Callable
from typing import Any

from busmodel.timeline import Process
from sbp2sim.attach.frames import MAX_BODY
from sbp2sim.errors import InputError
from sbp2sim.scenario import ExpectationFailed, Runner, parse_scenario
from sbp2sim.scenario.context import StepContext
from sbp2sim.simulation import Simulation

MAX_MESSAGE = 2000


class ClientSteps:
    """One client's queue of steps. They run one at a time, and `answer` gets the JSON of each."""

    def __init__(
        self, simulation: Simulation, name: str, answer: Callable[[bytes], object]
    ) -> None:
        self._simulation, self._name, self._answer = simulation, name, answer
        self._lines: deque[bytes] = deque()
        self._contexts: dict[str, StepContext] = {}  # so that a login outlives its step
        self._process: Process[None] | None = None

    @property
    def pending(self) -> int:
        return len(self._lines)

    def add(self, line: bytes) -> None:
        self._lines.append(line)
        if len(self._lines) == 1:
            self._process = self._simulation.timeline.spawn(self._work())

    def cancel(self) -> None:
        if self._process is not None:
            self._process.cancel()

    async def _work(self) -> None:
        while self._lines:
            try:
                answer = self._json(await self._run(self._lines[0]))
            except Exception as error:  # whatever a line does, it must not end the server
                message = str(error).removeprefix(f"{self._name}:1: ")[:MAX_MESSAGE]
                record = {"line": 1, "time": self._simulation.timeline.now, "outcome": "error"}
                answer = self._json(record | {"ok": False, "message": message, "error": message})
            self._lines.popleft()
            self._answer(answer)

    async def _run(self, line: bytes) -> dict[str, Any]:
        try:
            text = line.decode().strip()
        except UnicodeDecodeError:
            raise InputError("the line is not UTF-8") from None
        scenario = None if "\n" in text else parse_scenario(text, self._name)
        if scenario is None or not (scenario.steps or scenario.declarations):
            raise InputError("a step frame holds one line with one step")
        records: list[dict[str, Any]] = []
        runner = Runner(self._simulation, scenario, report=records.append, contexts=self._contexts)
        try:
            await runner.run()
        except ExpectationFailed:
            if not records:  # otherwise the record says how the step failed
                raise
        return records[0]

    def _json(self, record: dict[str, Any]) -> bytes:
        answer = json.dumps(record | {"file": self._name}, default=bytes.hex).encode()
        if len(answer) > MAX_BODY:
            raise InputError("the step was taken, but its answer is too long for a frame")
        return answer
