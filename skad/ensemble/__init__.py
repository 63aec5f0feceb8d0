"""Ensembles that keep deciding when a sensor is lost."""

from skad.ensemble._balanced import BalancedClassifier
from skad.ensemble._stacking import ModalityStackingEnsemble

__all__ = ["BalancedClassifier", "ModalityStackingEnsemble"]
