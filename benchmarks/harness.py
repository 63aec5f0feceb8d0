"""Times skad and a peer in one process, on the same input, and prints the ratio."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from skad.core import clear_cache

DATA = Path(os.environ.get("SKAD_DATA") or Path(__file__).parents[2] / "shared" / "data")


def seconds(work: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> float:
    """Return the least CPU time of `work`, each run starting from a cold skad cache."""
    if warm_up:
        work()
    times = []
    for _ in range(repeats):
        clear_cache()
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def compare(
    title: str, ours: Callable[[], object], peer: Callable[[], object], repeats: int = 5
) -> float:
    """Print both times and return ours divided by the peer's."""
    ours_s, peer_s = seconds(ours, repeats), seconds(peer, repeats)
    print(
        f"{title}: skad {ours_s * 1e3:.1f} ms, peer {peer_s * 1e3:.1f} ms; "
        f"{ours_s / peer_s:.2f} times its time, {peer_s / ours_s:.2f} times its speed"
    )
    return ours_s / peer_s


def peak_memory_mb(code: str) -> float:
    """Run `code` in a new Python and return its peak memory, without mapped files."""
    import psutil

    child, peak = psutil.Popen([sys.executable, "-c", code], cwd=Path(__file__).parent), 0
    while child.poll() is None:
        try:
            memory = child.memory_info()
        except psutil.Error:
            break
        peak = max(peak, memory.rss - getattr(memory, "shared", 0))
        time.sleep(0.005)
    if child.wait():
        raise subprocess.CalledProcessError(child.returncode, code)
    return peak / 1e6
