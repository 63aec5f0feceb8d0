"""The ``skad`` command. Commands import what they need when they run, so that help is instant."""

from skad.cli._app import main

__all__ = ["main"]
