"""A scenario from the command line, where a trace or capture may stand in its place."""

import os
from contextlib import suppress
from pathlib import Path

from sbp2sim.cli import complain
from sbp2sim.errors import InputError
from sbp2sim.scenario import Scenario, load_scenario, parse_scenario
from sbp2sim.scenario.parser import read_scenario
from sbp2sim.trace.streams import source_name


def load_or_convert(path: str) -> Scenario:
    """The scenario in a file, or the one that `convert` would make of it. Raises InputError."""
    try:
        return load_scenario(path)
    except InputError as error:
        scenario = parse_scenario(*_converted(path, error))
    scenario.files.append(path)
    return scenario


def scenario_text(path: str) -> tuple[str, str]:
    """As `load_or_convert`, but it returns the text and what messages call it."""
    try:
        text, name = read_scenario(path), source_name(path)
        parse_scenario(text, name, Path(path).parent)
    except InputError as error:
        return _converted(path, error)
    return text, name


def _converted(path: str, error: InputError) -> tuple[str, str]:
    """Convert a file that is no scenario. If it is no recording either, raise `error`."""
    from busmodel import Packet
    from sbp2sim.cli.reading import read_with_progress
    from sbp2sim.scripting.conversion import convert
    from sbp2sim.trace.reader import read_events

    recorded = False
    with suppress(InputError):
        events = read_events(path, lambda message: None) if os.path.isfile(path) else iter(())
        recorded = any(isinstance(event, Packet) for event in events)
    if not recorded:
        raise error
    converted = convert(read_with_progress(path, "convert"), os.path.basename(path), None)
    complain(f"note: {path} is taken as the scenario that 'sbp2sim convert' writes of it")
    if converted.difference:
        complain(f"warning: it does not run as recorded: {converted.difference}")
    return converted.text, f"{path} (converted)"
