import numpy as np
import pandas as pd
import pytest

from skad.datasets import simulate_telemetry

pytestmark = pytest.mark.filterwarnings("default::skad.SkadWarning")


@pytest.fixture(scope="module")
def day():
    """The old program's four columns from 23:30 on, and the starts of the planted episodes."""
    recording, truth = simulate_telemetry(4800, return_truth=True, random_state=3)
    times = recording["sbp"].times
    table = pd.DataFrame({kind.upper(): recording[kind].values for kind in ("ibi", "sbp", "map")})
    clock = pd.Timestamp("2024-01-01 23:30") + pd.to_timedelta(times, unit="s")
    table = table.round(4).assign(Time=clock.strftime("%H:%M:%S"))[1:]
    return table, truth.episodes["start"].to_numpy()


def workbook(path):
    return pd.read_excel(path, sheet_name=None, engine="calamine")


@pytest.mark.parametrize("header", [True, False])
def test_the_old_programs_file_works_unchanged(skad_cli, day, tmp_path, header):
    table, planted = day
    table.to_csv(tmp_path / "rat 7.csv", header=header, index=False)
    run = skad_cli(
        "episodes", tmp_path / "rat 7.csv", "--species", "rat", "--out", tmp_path / "out"
    )
    assert run.code == 0, run.err
    assert "Warning" not in run.err
    found, sheets = (
        pd.read_csv(tmp_path / "out/episodes.csv"),
        workbook(tmp_path / "out/episodes.xlsx"),
    )
    np.testing.assert_allclose(found["start"], planted, atol=5, rtol=0)
    clock = pd.to_timedelta(found["clock_time"]).dt.total_seconds()
    np.testing.assert_allclose(clock, (planted + 23.5 * 3600) % 86_400, atol=5, rtol=0)
    assert list(sheets) == ["episodes", "summary", "hours", "settings"]
    assert sheets["summary"]["n_episodes"].tolist() == [sum(planted < 1800), sum(planted > 1800)]
    assert sheets["settings"].set_index("setting")["value"]["hr_bpm"] == "180,625"
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.count("<img") == 1 + len(planted)
    assert "1970" not in page.split("How to repeat")[0].split("<img")[0]


def test_options_reach_the_rule(skad_cli, day, tmp_path):
    table, planted = day
    table.to_csv(tmp_path / "rat.csv", index=False)
    (tmp_path / "events.csv").write_text(f"start,stop,label\n{planted[0]},{planted[0]},handling\n")
    run = skad_cli(
        *("episodes", tmp_path / "rat.csv", "--species", "rat", "--out", tmp_path, "--rejected"),
        *("--events", tmp_path / "events.csv", "--exclude", "handling", "--lights", "00:15-12:00"),
        *("--set", "hr_change_bpm=200", "--set", "hr_bpm=200,700"),
    )
    assert run.code == 0, run.err
    sheets = workbook(tmp_path / "episodes.xlsx")
    assert sheets["episodes"].empty
    failed = sheets["rejected"].query("reason == 'rate fell too little'")
    np.testing.assert_allclose(failed["start"], planted[1:], atol=5, rtol=0)
    assert sheets["phases"]["phase"].tolist() == ["light", "dark"]
    assert sheets["phases"]["valid_h"].sum() < 1.1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "no species"),
        (["--species", "rat", "--set", "rise=3"], "'rise_mmhg'"),
        (["--species", "rat", "--set", "rise_mmhg"], "not a pair"),
        (["--species", "rat", "--lights", "noon"], "07:00-19:00"),
        (["--species", "rat", "--events", "none.csv"], "none.csv"),
    ],
)
def test_bad_options_leave_nothing_behind(skad_cli, day, tmp_path, options, cause):
    day[0][:2000].to_csv(tmp_path / "rat.csv", index=False)
    run = skad_cli("episodes", tmp_path / "rat.csv", "--out", tmp_path / "out", *options)
    assert (run.code, cause in run.err, (tmp_path / "out").exists()) == (2, True, False), run.err


def test_a_refused_animal_is_reported_and_the_rest_go_on(skad_cli, day, tmp_path):
    day[0][:3000].to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame({"time": np.arange(50) * 60, "sbp": 120, "hr": 400}).to_csv(
        tmp_path / "b.csv", index=False
    )
    (tmp_path / "study.csv").write_text("file,subject,species\na.csv,<a>,rat\nb.csv,b,rat\n")
    run = skad_cli("episodes", tmp_path / "study.csv", "--out", tmp_path / "out")
    assert run.code == 2
    assert workbook(tmp_path / "out/episodes.xlsx")["summary"]["subject"].tolist() == ["<a>"]
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "too coarse" in run.err and "too coarse" in page and "<a>" not in page


def test_coarse_telemetry_is_refused_but_has_means(skad_cli, data_dir, tmp_path):
    command = "episodes", data_dir / "rodent/mouse_telemetry.csv", "--species", "mouse"
    run = skad_cli(*command, "--out", tmp_path)
    assert (run.code, "--means-only" in run.err, list(tmp_path.iterdir())) == (2, True, [])
    assert skad_cli(*command, "--out", tmp_path, "--means-only", "--lights", "6-18").code == 0
    phases = workbook(tmp_path / "hours.xlsx")["phases"].pivot(index="subject", columns="phase")
    assert (phases["hr_bpm", "dark"] > phases["hr_bpm", "light"]).tolist() == [True] * 3


def test_patil(skad_cli, tmp_path):
    t = np.arange(563) * 0.8
    lf = np.select([t < 150, t < 300], [20, 30], 10)
    rr = 800 + lf * np.sin(0.2 * np.pi * t) + 20 * np.sin(0.4 * np.pi * t)
    pd.DataFrame({"time": np.cumsum(rr) / 1000, "ibi (ms)": rr}).to_csv(
        tmp_path / "p.csv", index=False
    )
    (tmp_path / "e.csv").write_text(
        "start,stop,label\n0,150,lying\n150,300,sitting\n300,450,deep breathing"
    )
    command = "patil", tmp_path / "p.csv", "--species", "human", "--events", tmp_path / "e.csv"
    run = skad_cli(*command, "--out", tmp_path / "out")
    assert (run.code, "no event labelled 'supine'" in run.err) == (2, True), run.err
    run = skad_cli(*command, "--out", tmp_path / "out", "--supine", "lying")
    assert run.code == 0, run.err
    found = pd.read_csv(tmp_path / "out/patil.csv")[["dos", "drs", "ror"]].squeeze()
    assert found.tolist() == pytest.approx([1.25, 3, 9], rel=0.1)
    assert "38 healthy" in (tmp_path / "out/report.html").read_text("utf-8")
