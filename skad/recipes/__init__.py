"""Ready pipelines, to use as they are or to tune."""

from skad.recipes._detectors import make_detector, skna_detector, wearable_detector

__all__ = ["make_detector", "skna_detector", "wearable_detector"]
