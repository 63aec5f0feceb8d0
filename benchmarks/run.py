"""Run every ``bench_*.py`` or ``validate_*.py``, each in a process of its own.

Usage: python benchmarks/run.py bench|validate [TOPIC ...]
"""

import os
import subprocess
import sys
from pathlib import Path


def main(kind: str, *topics: str) -> int:
    failed = []
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for script in sorted(Path(__file__).parent.glob(f"{kind}_*.py")):
        topic = script.stem.removeprefix(f"{kind}_")
        if not topics or topic in topics:
            print(f"\n== {topic}", flush=True)
            if subprocess.run([sys.executable, script], env=os.environ | one_thread).returncode:
                failed.append(topic)
    print(f"\nFailed: {', '.join(failed)}" if failed else "")
    return len(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
