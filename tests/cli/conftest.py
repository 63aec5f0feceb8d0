from types import SimpleNamespace

import pytest

from skad.cli import main


@pytest.fixture
def skad_cli(capsys):
    """Run the command in this process; the result has ``code``, ``out`` and ``err``."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code, out=out, err=err)

    return run
