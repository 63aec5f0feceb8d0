import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.metrics import roc_auc_score

from skad.core import InputError, Species
from skad.datasets import simulate_ecg, simulate_people, simulate_rats


def inside(times, spans):
    times = np.asarray(times)[:, None]
    return ((times >= spans["start"].to_numpy()) & (times < spans["stop"].to_numpy())).any(axis=1)


def changes(rats, truths, label):
    """Per stimulus: systolic pressure, heart rate, RMSSD and bursts a minute against baseline."""

    def measure(truth, start, stop):
        beats = (truth.beats >= start) & (truth.beats < stop)
        intervals = np.diff(truth.beats[beats])
        rmssd = np.sqrt(np.mean(np.diff(intervals) ** 2))
        bursts = truth.bursts["start"].between(start, stop).sum() * 60 / (stop - start)
        return np.array([truth.systolic_mmhg[beats].mean(), 60 / intervals.mean(), rmssd, bursts])

    return np.array(
        [
            measure(truth, start, stop) - measure(truth, 0, 60)
            for rat, truth in zip(rats, truths, strict=True)
            for start, stop, name in rat.events.itertuples(index=False)
            if name == label
        ]
    )


@pytest.fixture(scope="module")
def many_rats():
    return simulate_rats(32, fs=250, return_truth=True)


@pytest.fixture(scope="module")
def people():
    return simulate_people(return_truth=True)


@pytest.mark.parametrize(
    ("species", "fs", "bpm"),
    [
        ("human", 128, 30),
        ("human", 999.41, 220),
        ("rat", 2000, 600),
        ("mouse", 1000, 850),
        (Species.like("rat", name="rabbit", hr_bpm=(100, 400), qrs_width_ms=40), 500, 240),
    ],
)
def test_the_true_beats_are_the_peaks_of_the_ecg(species, fs, bpm):
    recording, truth = simulate_ecg(
        fs=fs, species=species, hr_bpm=bpm, noise_mv=0.005, return_truth=True
    )
    peaks, _ = signal.find_peaks(recording["ecg"].values, prominence=0.55, height=0.5)
    assert_allclose(peaks / fs, truth.beats, atol=1 / fs + 3e-5 * recording.species.qrs_width_ms)
    assert 60 / np.diff(truth.beats).mean() == pytest.approx(bpm, rel=0.02)


def test_a_rat_has_the_promised_channels_and_events():
    (rat,) = simulate_rats(1)
    assert {name: s.fs for name, s in rat.signals.items()} == {"ecg": 1e4, "bp": 500, "temp": 2}
    assert rat["ecg"].values.dtype == np.float32
    assert list(rat.events["label"]) == ["baseline", *["distension"] * 3]
    assert_allclose(rat.events["stop"] - rat.events["start"], 60)
    assert rat.duration == 600


def test_true_bursts_and_pressures_are_in_the_signals():
    (rat,), (truth,) = simulate_rats(1, duration=240, fs=4000, return_truth=True)
    sos = signal.butter(4, (500, 1000), "bandpass", fs=4000, output="sos")
    nerve = np.abs(signal.sosfiltfilt(sos, rat["ecg"].values)).reshape(-1, 400).mean(axis=1)
    middles = (5 * (truth.bursts["start"] + truth.bursts["stop"])).astype(int)
    assert len(middles) > 10
    assert nerve[middles].min() > 1.5 * np.median(nerve)

    peaks, _ = signal.find_peaks(rat["bp"].values, prominence=15)
    assert len(truth.beats) - len(peaks) in (0, 1)
    assert np.abs(rat["bp"].values[peaks] - truth.systolic_mmhg[: len(peaks)]).max() < 1


def test_distensions_have_the_effects_of_the_thesis(many_rats):
    sbp, hr, rmssd, bursts = changes(*many_rats, "distension").T
    episodes = sum(len(truth.episodes) for truth in many_rats[1])
    assert episodes / len(sbp) == pytest.approx(0.706, abs=0.1)
    assert np.sort(sbp)[-episodes:].mean() == pytest.approx(19.8, abs=2)
    assert hr.mean() < -10
    assert rmssd.mean() > 0
    assert bursts.mean() > 5
    assert [len(truth.episodes) == 0 for truth in many_rats[1]] == [i % 8 == 4 for i in range(32)]


def test_pinch_and_startle_have_the_effects_of_the_thesis():
    cohort = simulate_rats(
        24, stimuli=("tail_pinch", "startle"), n_trials=1, fs=250, return_truth=True
    )
    pinch, startle = (changes(*cohort, name).mean(axis=0) for name in ("tail_pinch", "startle"))
    assert (pinch[0], startle[0]) == pytest.approx((5.5, 7.1), abs=1.5)
    assert (pinch[1], startle[1]) == pytest.approx((0, 30.2), abs=8)
    assert pinch[2] < 0 < startle[2]
    assert 0 < pinch[3] < startle[3]
    assert all(truth.episodes.empty for truth in cohort[1])


def test_the_clock_hardly_tells_the_label(many_rats):
    times = np.arange(65, 600, 5)
    labels = np.array([inside(times, truth.episodes) for truth in many_rats[1]])
    others = labels.sum(axis=0) - labels  # the best that a clock can learn from the other rats
    assert roc_auc_score(labels.ravel(), others.ravel()) < 0.6


@pytest.mark.parametrize("duration", [150, 240])
def test_short_runs_still_have_episodes(duration):
    rats, truths = simulate_rats(3, duration=duration, fs=250, return_truth=True)
    assert all(len(truth.episodes) for truth in truths)
    assert all(rat.events["stop"].max() < duration for rat in rats)


def test_people_come_in_the_shape_of_the_study(people):
    recordings, truths = people
    assert sum(len(truth.episodes) for truth in truths) == 7
    assert sum("torso.temp" not in person for person in recordings) == 3
    assert any(np.isnan(person["wrist.ppg"].values).any() for person in recordings)
    devices = {name.partition(".")[0] for name in recordings[0].signals if "." in name}
    assert devices == {"patch", "wrist", "torso"}
    for person, truth in zip(recordings, truths, strict=True):
        cuff = person["sbp"]
        assert ((np.diff(cuff.times) >= 119) & (np.diff(cuff.times) <= 181)).all()
        assert cuff.times[2] < 300
        assert_allclose(
            cuff.values, np.interp(cuff.times, truth.beats, truth.systolic_mmhg), atol=11
        )
        assert (cuff.values.max() - cuff.values[:3].mean() >= 20) >= len(truth.episodes)


def test_without_dropout_nothing_is_missing():
    for person in simulate_people(5, duration=600, dropout=False):
        assert len(person.signals) == 11
        assert all(np.isfinite(each.values).all() for each in person.signals.values())


def test_the_pulse_arrives_sooner_as_pressure_rises():
    (person,), (truth,) = simulate_people(1, dropout=False, return_truth=True)
    upstroke = -signal.savgol_filter(person["wrist.ppg"].values, 9, 2, deriv=1)
    first = (truth.beats[:-1] * 128).astype(int)
    arrival = upstroke[first[:, None] + np.arange(64)].argmax(axis=1)
    assert np.corrcoef(arrival, truth.systolic_mmhg[:-1])[0, 1] < -0.5


def test_skin_responses_have_their_stated_size():
    (person,), (truth,) = simulate_people(1, dropout=False, return_truth=True)
    rises = [
        np.ptp(person["wrist.eda"].between(start, start + 3).values) / amplitude
        for start, amplitude in truth.skin_responses.itertuples(index=False)
    ]
    assert np.median(rises) == pytest.approx(1, abs=0.1)


def test_a_subject_depends_on_the_seed_and_not_on_the_cohort():
    def first(n, seed):
        return simulate_rats(n, duration=150, fs=250, random_state=seed)[0]["ecg"].values

    assert_array_equal(first(1, 3), first(2, 3))
    assert_array_equal(first(1, np.random.RandomState(1)), first(1, np.random.RandomState(1)))
    assert not np.array_equal(first(1, 3), first(1, 4))


@pytest.mark.parametrize(
    ("simulate", "arguments", "message"),
    [
        (simulate_rats, {"n_subjects": 0}, "n_subjects"),
        (simulate_rats, {"duration": 100}, "at least 150"),
        (simulate_rats, {"stimuli": ["noise"]}, "tail_pinch"),
        (simulate_rats, {"random_state": -1}, "random_state"),
        (simulate_people, {"duration": float("nan")}, "at least 600"),
        (simulate_ecg, {"fs": 100, "species": "mouse"}, "at least 400"),
        (simulate_ecg, {"fs": 500, "species": "human", "hr_bpm": 600}, "smaller species"),
    ],
)
def test_bad_arguments_are_named(simulate, arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(**arguments)
