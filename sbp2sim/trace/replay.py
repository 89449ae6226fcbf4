"""The path that `sbp2sim.replay` had in release 0.1.0."""

from sbp2sim.replay import Replay, replay_trace

__all__ = ["Replay", "replay_trace"]
