"""Simulated recordings with a known truth. Scores on them say nothing about real subjects."""

from skad.datasets._heart import simulate_ecg
from skad.datasets._people import simulate_people
from skad.datasets._rats import simulate_rats

__all__ = ["simulate_ecg", "simulate_people", "simulate_rats"]
