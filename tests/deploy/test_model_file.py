import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier

from skad import (
    Detector,
    HRVFeatures,
    InputError,
    PressureRise,
    Recording,
    Signal,
    SkadWarning,
    Species,
    evaluate,
    load,
    make_dataset,
    save,
)

KEPT = Path(__file__).parent / "kept"


class Mine(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return X


@pytest.fixture(scope="module")
def study(rats):
    return make_dataset(rats, PressureRise())


def small(study, *middle, **settings):
    tree = DecisionTreeClassifier(max_depth=2, random_state=0)
    stage = HRVFeatures(features="measurable", **settings)
    return Detector(make_pipeline(stage, *middle, tree)).fit(*study)


@pytest.fixture(scope="module")
def path(study, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "small.skad"
    save(small(study), path)
    return path


def rewritten(path, target, name, change):
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(target, "w") as copy:
        for member in source.namelist():
            content = source.read(member)
            copy.writestr(member, change(content.decode()) if member == name else content)
    return target


@pytest.mark.filterwarnings("ignore:.*written with scikit-learn")
def test_the_version_1_file_gives_its_recorded_output():
    """Users hold such files. Never write these two again: add a migration instead."""
    with np.load(KEPT / "version_1.npz") as kept:
        ecg = Signal(kept["ecg_uv"], 2500, unit="uV")
        table = load(KEPT / "version_1.skad").detect(
            Recording({"ecg": ecg}, subject="a", species="rat", events=[(0, 20, "baseline")])
        )
        np.testing.assert_allclose(table["probability"], kept["probability"], atol=1e-6)
        np.testing.assert_array_equal(table["alarm"], kept["alarm"])


def test_a_round_trip_changes_nothing_and_stores_public_names(wearable, people, tmp_path):
    save(wearable, tmp_path / "m.skad")
    loaded = load(tmp_path / "m.skad")
    pd.testing.assert_frame_equal(loaded.detect(people[0]), wearable.detect(people[0]))
    with zipfile.ZipFile(tmp_path / "m.skad") as archive:
        header, schema = json.loads(archive.read("skad.json")), archive.read("schema.json").decode()
    assert '"skad.transformers"' in schema
    assert not [part for part in schema.split('"') if part.startswith("skad.") and "._" in part]
    assert header["format_version"] == 1
    assert header["channels"]["patch.ecg"] == {"fs": [128], "unit": ["mV"]}
    assert (header["species"]["name"], header["step_s"]) == ("human", 30)


@pytest.mark.filterwarnings("ignore::skad.SkadWarning")
def test_scores_and_a_custom_species_are_kept(study, tmp_path):
    rabbit = Species.like("rat", name="rabbit")
    detector = small(study, species=rabbit)
    result = evaluate(detector.pipeline, *study)
    save(detector, tmp_path / "m.skad", validation=result)
    save(load(tmp_path / "m.skad"), tmp_path / "m.skad")
    loaded = load(tmp_path / "m.skad")
    assert loaded.validation_["metrics"]["roc_auc"] == result.metrics["roc_auc"]
    assert loaded.pipeline_[0].species == rabbit


def test_the_file_holds_no_samples(path):
    assert path.stat().st_size < 20_000


def test_a_users_class_needs_consent(study, tmp_path):
    with pytest.warns(SkadWarning, match="trusted="):
        save(small(study, Mine()), tmp_path / "m.skad")
    with pytest.raises(InputError, match=r"does not trust: .*Mine"):
        load(tmp_path / "m.skad")
    assert isinstance(load(tmp_path / "m.skad", trusted=[Mine]).pipeline_[1], Mine)


def test_a_failed_save_leaves_the_earlier_file(study, path):
    before = path.read_bytes()
    with pytest.raises(InputError, match="lambdas"):
        save(small(study, FunctionTransformer(lambda x: x)), path)
    with pytest.raises(InputError, match="fitted Detector"):
        save(Detector(None), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_newer_or_absent_file_is_named(path, tmp_path):
    def newer(text):
        return json.dumps(json.loads(text) | {"format_version": 2})

    with pytest.raises(InputError, match=r"new\.skad is a newer.*Upgrade"):
        load(rewritten(path, tmp_path / "new.skad", "skad.json", newer))
    with pytest.raises(InputError, match=r"Cannot read .*none\.skad"):
        load(tmp_path / "none.skad")


def test_a_tree_that_points_outside_itself_is_refused(study, tmp_path):
    detector = small(study)
    detector.pipeline_[-1].tree_.children_right[0] = 10_000
    save(detector, tmp_path / "m.skad")
    with pytest.raises(InputError, match="points outside"):
        load(tmp_path / "m.skad")


@given(st.floats(0, 0.999), st.booleans())
def test_damage_is_refused_or_harmless(path, rats, tmp_path_factory, where, cut):
    data = bytearray(path.read_bytes())
    at = int(where * len(data))
    data[at:] = b"" if cut else bytes([data[at] ^ 0xFF]) + data[at + 1 :]
    damaged = tmp_path_factory.mktemp("damaged") / "d.skad"
    damaged.write_bytes(data)
    try:
        detector = load(damaged)
    except InputError as error:
        assert "d.skad" in str(error)
    else:
        assert detector.detect(rats[0]).equals(load(path).detect(rats[0]))
