"""Put a detector to use: on files, from a model file, live, and on many machines."""

from skad.deploy._detector import Detector
from skad.deploy._model_file import load, save
from skad.deploy._monitor import Monitor
from skad.deploy._workers import workers

__all__ = ["Detector", "Monitor", "load", "save", "workers"]
