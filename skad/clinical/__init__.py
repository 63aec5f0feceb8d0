"""Labels, and the rule-based analyses of blood pressure and autonomic function."""

from skad.clinical._alarms import AlarmRule
from skad.clinical._episodes import find_episodes
from skad.clinical._labels import EpisodeLabels, EventLabels, PressureRise
from skad.clinical._rule import EpisodeRule

__all__ = [
    "AlarmRule",
    "EpisodeLabels",
    "EpisodeRule",
    "EventLabels",
    "PressureRise",
    "find_episodes",
]
