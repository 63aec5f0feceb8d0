"""A search over 3 window lengths and 17 simulated rats, in two processes: what is done twice?"""

import os
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline, make_union

import skad
from skad.datasets import simulate_rats


class LoggedCleaner(skad.ECGCleaner):
    log: str = ""

    def derive(self, recording, channel):
        shared = isinstance(recording[channel].values, np.memmap)
        with Path(self.log).open("a") as file:
            print(os.getpid(), recording.subject, "mapped" if shared else "copied", file=file)
        return super().derive(recording, channel)


def main() -> None:
    X, y, groups = skad.make_dataset(simulate_rats(17, duration=240), skad.PressureRise(), step=5)
    stages = (stage(features="measurable") for stage in (skad.HRVFeatures, skad.BurstFeatures))
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        steps = LoggedCleaner(log=str(log)), skad.Windower(), make_union(*stages)
        search = GridSearchCV(
            make_pipeline(*steps, RandomForestClassifier(20)),
            {"windower__duration": [5, 15, 30]},
            cv=LeaveOneGroupOut(),
            scoring=skad.pooled_scorer(y, groups),
            n_jobs=2,
            refit=False,
        )
        start = time.perf_counter()
        search.fit(X, y, groups=groups)
        lines = log.read_text().splitlines()
    print(
        f"51 fits in {time.perf_counter() - start:.0f} s. Cleanings: {len(lines)}, at most "
        f"{max(Counter(lines).values())} per recording and process. The workers' samples: "
        f"{dict(Counter(line.split()[-1] for line in lines))}"
    )


if __name__ == "__main__":
    main()
