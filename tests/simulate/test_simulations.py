import numpy as np
import pandas as pd
import pytest

from aurora_spark import SettingsError, estimate_effects
from aurora_spark.api.frames import pack_frames
from aurora_spark.cli import main
from aurora_spark.run.fitting import fit
from aurora_spark.settings import Settings
from aurora_spark.simulate import paper
from aurora_spark.simulate.figures import studies
from aurora_spark.simulate.users import UserTraffic
from benchmarks import accuracy, datasets, shared_noise
from benchmarks.baselines import BASELINES


@pytest.mark.parametrize("effects", ["dense", "sparse", "heavy"])
def test_large_advertisers_aggregates_centre_on_the_stated_truth(effects):
    case = datasets.ads(0, units=5000, effects=effects, large=True)
    for _, rows in accuracy.scored(case, estimate_effects(case.rows, method="aggregate").effects).groupby("metric"):
        assert np.polyfit(rows["truth"], rows["estimate"], 1)[0] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    "draw",
    [
        *(paper.homoskedastic("three-point", noise, 2.0) for noise in ("normal", "laplace", "rectangular")),
        paper.heteroskedastic("linked", "rectangular", 2.0),
        paper.pareto(4.0, replicates=100),
    ],
)
def test_the_papers_noise_has_the_stated_mean_and_variance(draw):
    noise = (draw.z - draw.truth[:, None]) / np.sqrt(draw.variances)[:, None]
    assert (noise.mean(), noise.var()) == (pytest.approx(0, abs=0.01), pytest.approx(1, abs=0.1))


def test_one_command_draws_five_figures(tmp_path, capsys):
    assert main(["figures", "--quick", "--output", str(tmp_path)]) == 0
    assert "Point 24 of 24" in capsys.readouterr().err
    assert [path.read_bytes()[:4] for path in tmp_path.glob("*.png")] == [b"\x89PNG"] * 5
    methods = pd.read_csv(tmp_path / "errors.csv").groupby("study")["method"].agg(set).to_dict()
    assert methods == {study: set(labels) for study, labels in studies.METHODS.items()}


def test_with_many_users_the_aggregates_centre_on_the_stated_truth():
    case = shared_noise.users(0, units=600, large=True, users=300_000, treated_share=0.3)
    assert case.rows.groupby("arm")["impressions"].sum().pipe(lambda n: n / n.sum())["treatment"] == pytest.approx(
        0.3, abs=0.02
    )
    for _, rows in accuracy.scored(case, estimate_effects(case.rows, method="aggregate").effects).groupby("metric"):
        true_lift, seen_lift = (rows[name] / rows["control_value"] for name in ("truth", "estimate"))
        assert np.polyfit(true_lift, seen_lift, 1) == pytest.approx([1, 0], abs=0.2)
        assert (seen_lift - true_lift).mean() == pytest.approx(0, abs=0.03)


def test_few_users_move_all_advertisers_together():
    def mean_lift(seed, users):
        rows = shared_noise.users(seed, units=200, effects="none", users=users).rows
        rates = rows.groupby(["arm", "advertiser_id"])[["clicks", "impressions"]].sum().eval("clicks / impressions")
        return (rates["treatment"] - rates["control"]).median() / 0.03

    few, many = (np.std([mean_lift(seed, users) for seed in range(10)]) for users in (100, 50_000))
    assert few > 3 * many


def test_users_are_the_same_whatever_the_number_of_advertisers():
    small, large = (UserTraffic(units=units, users=50).population() for units in (1, 30_000))
    np.testing.assert_array_equal(small.price_habit, large.price_habit)
    np.testing.assert_allclose(small.activity @ (small.click_habit * small.price_habit), 1)


@pytest.mark.parametrize("given", [{"users": 3}, {"treated_share": 1.0}, {"click_rate": float("nan")}])
def test_impossible_traffic_is_refused_in_the_callers_words(cli, tmp_path, given):
    [(keyword, value)] = given.items()
    flag = "--" + keyword.replace("_", "-")
    status, printed = cli("simulate", "--output", tmp_path / "out", flag, value)
    assert (status, f"{flag} must" in printed) == (2, True)
    with pytest.raises(SettingsError, match=f"`{keyword}=` must"):
        UserTraffic(**given)


def test_simulate_writes_the_librarys_user_traffic(cli, engine, tmp_path):
    flags = ["--units", 300, "--users", 500, "--treated-share", 0.2, "--click-rate", 0.01, "--format", "parquet"]
    assert cli("simulate", "--engine", engine, "--output", tmp_path / "rows", *flags)[0] == 0
    expected = UserTraffic(300, users=500, treated_share=0.2, click_rate=0.01).tables()[0].to_pandas()
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "rows"), expected)


def test_real_clusters_are_dealt_whole():
    rows = shared_noise.dealt(shared_noise.flight_days, 0, treated_share=0.15).rows
    days = rows.groupby("cluster")[["arm", "bucket"]]
    assert (days.nunique() == 1).all(axis=None)
    assert days.first()["arm"].mean() == pytest.approx(0.15, abs=0.01)


def test_the_constant_baselines_on_a_worked_example():
    cells = {"arm": [0, 1] * 2, "bucket": [0, 0, 1, 1], "impressions": 100}
    rows = pd.concat(pd.DataFrame(cells | {"advertiser_id": i, "clicks": [2 * i, 3 * i] * 2}) for i in range(1, 13))
    packed_input = pack_frames(rows, Settings())
    assert not fit(packed_input, BASELINES["no effect"]).effects["estimate"].to_numpy().any()
    np.testing.assert_allclose(
        fit(packed_input, BASELINES["one lift"]).effects["estimate"], 0.5 * 0.025 * np.arange(1, 13)
    )


def test_the_interval_score_is_the_width_plus_forty_times_the_miss():
    rows = pd.DataFrame(
        {"truth": [0.0, 3, -2], "estimate": 0.5, "ci_lower": -1.0, "ci_upper": 2.0, "truth_variance": 0}
    )
    np.testing.assert_allclose(accuracy.interval_score(rows, 0.95), [3, 43, 43])
