import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toys import FIXTURES

import evo_jax
from evo_jax.reports.aggregate import interquartile_mean
from evo_jax.reports.rounding import rounded

FIXTURE = FIXTURES / "run_v1"
HOSTILE = "=<script>$x^$</script>:make"


def made_up_run(folder, seeds, scale, **changes):
    """Ten epochs of 50 episodes, whose returns are the seed's number and costs exponential."""
    folder.mkdir()
    config = json.loads((FIXTURE / "config.json").read_text())
    (folder / "config.json").write_text(
        json.dumps(config | {"seeds": seeds, "env": HOSTILE} | changes)
    )
    index = pd.MultiIndex.from_product(
        [seeds, range(1, 11), range(50)], names=["seed", "epoch", "n"]
    )
    episodes = index.to_frame(index=False).assign(steps=lambda t: t.epoch * 100, length=9)
    episodes["return"] = episodes["seed"]
    episodes["cost"] = np.random.default_rng(seeds).exponential(scale, len(episodes))
    episodes.to_csv(folder / "episodes.csv", index=False)
    metrics = episodes.assign(violation_rate=episodes["cost"] > 25, episodes=50)
    metrics.groupby(["seed", "epoch"]).mean().to_csv(folder / "metrics.csv")
    return episodes


def test_tables_hold_the_right_figures_and_users_text_stays_text(cli, tmp_path):
    pooled = pd.concat(
        [made_up_run(tmp_path / "a", [1, 2], 20), made_up_run(tmp_path / "b", [6], 20)]
    )
    made_up_run(tmp_path / "c", [1], 0.0, gamma=0.5)
    out = tmp_path / "le résumé"

    assert cli("report", tmp_path, f"--out={out}")[0] == 0

    results, ratios, tails = (
        pd.read_csv(out / f"{name}.csv") for name in ("results", "ratios", "tails")
    )
    final = pooled[pooled["epoch"] > 8]
    assert results["seeds"].tolist() == [3, 1] and "gamma=0.5" in results["run"][1]
    low, high = stats.ttest_1samp([1, 2, 6], 0).confidence_interval()
    expected = [3, (high - low) / 2, np.mean(final["cost"] > 25)]
    np.testing.assert_allclose(
        results.loc[0, ["return", "return_ci95", "violation_rate"]].tolist(), expected, rtol=1e-5
    )
    ratio = 3 / (np.mean(pooled["cost"] > 25) + 0.01)
    assert ratios["normalized_ratio"][0] == pytest.approx(ratio / (ratio + 100), rel=1e-4)
    peaks = (final["cost"] - final["cost"].mean()).loc[lambda excess: excess > 0]
    distance = stats.kstest(peaks, "genpareto", stats.genpareto.fit(peaks, floc=0)).statistic
    assert tails["ks_gpd"][0] == pytest.approx(distance, abs=2e-3)
    assert np.isnan(tails["ks_gpd"][1]) and results["task"][0] == "'" + HOSTILE
    page = (out / "index.html").read_text()
    assert (
        "<script>" not in page
        and "&lt;script&gt;" in page
        and "http" not in page.split("base64")[0]
    )
    assert (
        page.count('src="data:image/png') == page.count("src=") == len(list(out.glob("*.pdf"))) == 4
    )
    rival = stats.kstest(peaks, "halfnorm", stats.halfnorm.fit(peaks, floc=0)).statistic
    assert tails["ks_gaussian"][0] == pytest.approx(rival, abs=1e-3)


def test_figures_for_a_paper_are_a_column_wide_and_name_each_swept_value(tmp_path):
    """The first has a mean cost of 20 and the default gamma, and the second a mean cost of 40."""
    made_up_run(tmp_path / "a", [1, 2, 3], 20, gamma=0.995)
    made_up_run(tmp_path / "b", [1, 2], 40, gamma=0.5)
    out = evo_jax.report([tmp_path / "a", tmp_path / "b"], tmp_path / "out").parent
    results = pd.read_csv(out / "results.csv")
    assert "gamma=0.995" in results["run"][0] and "gamma=0.5" in results["run"][1]
    assert results["epochs_over_rate"][0] < 0.2 and results["epochs_over_rate"][1] == 1
    files = list(out.glob("paper/*.pdf"))
    assert len(files) == 8 and sum("-by-gamma" in file.name for file in files) == 4
    for content in (file.read_bytes() for file in files):
        assert b"/MediaBox [ 0 0 234 " in content and b"/Type3" not in content


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((19.48, 3.033), "19 ± 3"),
        ((19.48, 0.152), "19.48 ± 0.15"),
        ((2761.4, 96.0), "2,800 ± 100"),
        ((2761.4, None), "2,761"),
        ((0.214, 0.213, True), "21 ± 21%"),
        ((0.01, 0.04, True), "1% (0 to 5)"),
    ],
)
def test_figures_are_rounded_to_their_uncertainty(figures, text):
    assert rounded(*figures) == text


def test_the_interquartile_mean_has_scipys_stratified_interval():
    rng = np.random.default_rng(0)
    scores = [rng.normal(mean, 0.3, 8) for mean in (0, 1, 2)]
    value, *ends = interquartile_mean(scores)
    assert value == pytest.approx(np.sort(np.concatenate(scores))[6:18].mean())
    theirs = stats.bootstrap(
        scores,
        lambda *x, axis: stats.trim_mean(np.concatenate(x, axis), 0.25, axis),
        method="percentile",
        rng=rng,
    )
    np.testing.assert_allclose(ends, theirs.confidence_interval, atol=0.02)


def test_several_tasks_get_an_aggregate_and_latex_keeps_text_as_text(cli, tmp_path):
    for index, env in enumerate([HOSTILE, "other_&:make"]):
        made_up_run(tmp_path / f"a{index}", [4, 8], 20, env=env)
        made_up_run(tmp_path / f"b{index}", [1, 2], 0.0, env=env, gamma=0.5)
    assert cli("report", tmp_path, f"--out={tmp_path / 'out'}")[0] == 0
    table = pd.read_csv(tmp_path / "out" / "aggregate.csv")
    assert table["scaled_return"].tolist() == [1, 0.25] and table["violation_rate"][1] == 0
    latex = (tmp_path / "out" / "results.tex").read_text()
    assert r"other\_\&:make" in latex and r"\$x\textasciicircum{}\$" in latex
    page = (tmp_path / "out" / "index.html").read_text()
    assert page.count("earns the most") == 2 and page.rindex("earns the most") < page.index("<h2>")
    task = page.split("<h2>")[2]
    assert task.index("<img") < task.index("<table")


def test_verdicts_times_and_the_fits_spread_are_pooled_over_seeds(cli, tmp_path):
    for name, seed, target, rate in (("a", 1, 0.1, 0.06), ("b", 2, 0.1, 0.1), ("c", 1, 0.2, 0.15)):
        run = tmp_path / name
        made_up_run(run, [seed], 20, violation_target=target)
        figures = {"return": 1.0, "cost": 2.0, "violation_rate": rate, "episodes": 100}
        summary = {"train_seconds": 10.0 * seed, "verdict": {"seeds": [figures]}}
        (run / "summary.json").write_text(json.dumps(summary))
        metrics = pd.read_csv(run / "metrics.csv")
        fit = {"tail_shape": 0.1, "tail_scale": 1.0, "margin": seed * metrics["epoch"]}
        metrics.assign(**fit).to_csv(run / "metrics.csv", index=False)
    made_up_run(tmp_path / "unfinished", [1], 20, gamma=0.5)
    out = tmp_path / "report"

    assert cli("report", tmp_path, f"--out={out}")[0] == 0

    verdicts, times, fits = (pd.read_csv(out / f"{n}.csv") for n in ("verdicts", "times", "fits"))
    columns = ["target_rate", "violation_rate", "worst_seed_rate", "episodes"]
    np.testing.assert_allclose(verdicts[columns], [[0.1, 0.08, 0.1, 200], [0.2, 0.15, 0.15, 100]])
    assert times["seconds_a_seed"].tolist() == [15, 10]
    np.testing.assert_allclose(fits["margin_sd"], np.array([1.5, 1]) / np.sqrt(2), rtol=1e-5)
    assert len(list(out.glob("*-calibration.png"))) == 1


def test_a_users_metrics_may_share_a_name_with_evos(cli, tmp_path):
    made_up_run(tmp_path / "run", [1], 20)
    path = tmp_path / "run" / "metrics.csv"
    pd.read_csv(path).assign(margin=1.0, nu=2.0).to_csv(path, index=False)
    assert cli("report", tmp_path / "run", f"--out={tmp_path / 'report'}")[0] == 0


@pytest.mark.slow
def test_a_navigation_run_gets_every_figure(cli, tmp_path):
    run = shutil.copytree(FIXTURE, tmp_path / "run")
    assert cli("report", run, run, f"--out={tmp_path}")[0] == 0
    kinds = {path.stem.split("-v0-")[1] for path in tmp_path.glob("*.png")}
    assert kinds == {"curves", "risk", "fit", "tail", "episodes-1"}


@pytest.mark.slow
def test_costly_steps_are_marked_where_the_robot_is_beyond_a_wall():
    from evo_jax.commands.filming.top_down import typical_and_worst
    from evo_jax.storage.stored import StoredRun

    _, paths = typical_and_worst(StoredRun(FIXTURE))
    assert paths[1].costly.any() and paths[1].episode_cost > paths[0].episode_cost
    for path in paths:
        np.testing.assert_array_equal(path.costly, np.abs(path.positions[:, 0]) > 1.125)
