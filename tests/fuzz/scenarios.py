"""Fuzz the scenario parser and runner: python -m tests.fuzz.scenarios CORPUS -max_total_time=600

Start the corpus with the files of examples/.
"""

import sys

import atheris

with atheris.instrument_imports(include=["sbp2sim.scenario", "sbp2sim.values", "sbp2sim.faults"]):
    from configrom.files.text import decode_text
    from sbp2sim import InputError, Simulation
    from sbp2sim.scenario import ExpectationFailed, Runner, parse_scenario

BUDGET = 1500
#: These would reach for files.
UNWANTED = ("@", "image", "rom=")


def lengthy(steps):
    """Valid, but too slow to fuzz with: the budget counts neither loops nor bytes."""
    sizes = ("count", "data_in", "length", "blocks")
    return any(
        lengthy(step.body) or any((step.values.get(name) or 0) > 600 for name in sizes)
        for step in steps
    )


def one_input(data):
    text = decode_text(data)
    if any(word in text.lower() for word in UNWANTED):
        return
    try:
        scenario = parse_scenario(text)
        if lengthy(scenario.steps):
            return
        with Simulation() as sim:
            running = sim.timeline.spawn(Runner(sim, scenario).run())
            running.then(sim.timeline.pause)
            sim.timeline.run(budget=BUDGET)
            if running.done:
                running.result()
    except (InputError, ExpectationFailed):
        return


atheris.Setup(sys.argv, one_input)
atheris.Fuzz()
