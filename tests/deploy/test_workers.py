from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest

from skad import InputError, PressureRise, evaluate, make_dataset, read_study
from skad.deploy import workers
from skad.evaluation._tasks import Runner
from skad.recipes import make_detector

pytestmark = pytest.mark.filterwarnings("ignore::skad.SkadWarning")


@pytest.fixture(scope="module")
def run(rats, tmp_path_factory):
    """Evaluate a study that lies in files."""
    folder = tmp_path_factory.mktemp("study")
    for rat in rats:
        columns = {"ecg (mV)": rat["ecg"].values[::5], "bp (mmHg)": rat["bp"].values}
        pd.DataFrame(columns).to_parquet(folder / f"{rat.subject}.parquet")
    rows = [f"{rat.subject}.parquet,{rat.subject},rat,500" for rat in rats]
    (folder / "study.csv").write_text("\n".join(["file,subject,species,fs", *rows]))
    recordings = read_study(folder / "study.csv")
    dataset = make_dataset(recordings, PressureRise())
    detector = make_detector(recordings).set_params(classify__n_estimators=8)
    return lambda **settings: evaluate(detector, *dataset, n_repeats=3, **settings).predictions


def test_processes_give_the_serial_scores_and_fill_the_cache_folder(run, tmp_path):
    with workers(n_jobs=2, cache=tmp_path):
        assert joblib.effective_n_jobs(None) == 2
        parallel = run()
    assert len(list(tmp_path.rglob("*.npz"))) == 8  # two stages, four rats
    pd.testing.assert_frame_equal(parallel, run())


def test_a_cluster_gives_the_serial_scores_when_a_worker_dies(run, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, silence_logs=50, **local) as cluster:
        stopped = []

        def stop_one_midway(done, total):
            if done >= total // 2 and not stopped:
                stopped.append(cluster.workers[0].process.process)
                stopped[0].kill()

        with workers(cluster.scheduler_address, cache=tmp_path):
            whole, interrupted = run(), run(progress=stop_one_midway)
        assert not stopped[0].is_alive()
    assert len(list(tmp_path.rglob("*.npz"))) == 8
    serial = run()
    assert np.isfinite(serial["probability"]).any()
    pd.testing.assert_frame_equal(whole, serial)
    pd.testing.assert_frame_equal(interrupted, serial)


def test_a_bad_address_or_folder_is_named(tmp_path):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="No Dask scheduler"), workers("nonsense://"):
        pass
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cache folder"), workers(cache=tmp_path / "file"):
        pass


def test_a_task_sends_no_work_back_to_the_cluster():
    distributed = pytest.importorskip("distributed")
    own = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **own) as at:
        with workers(at.scheduler_address):
            assert Runner(2, None, None).run([partial(joblib.effective_n_jobs, None)] * 2) == [1, 1]
        assert at.workers[0].state.executed_count > 0
