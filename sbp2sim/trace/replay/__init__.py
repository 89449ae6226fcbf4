"""Playing a recording against fresh targets. See docs/replay.md."""

from sbp2sim.trace.replay.run import Replay, replay_trace

__all__ = ["Replay", "replay_trace"]
