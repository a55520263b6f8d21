"""From runs to ratios, tables and the chart."""

import pytest

from benchmarks.common.errors import InputError
from benchmarks.common.records import append_record, read_records
from benchmarks.efficiency import chart, compare, ratios, tables
from benchmarks.samplers import PRODUCT


def run(sampler, ess, grads=1000, warmup_grads=1000, seconds=10, seed=0, target="corr51"):
    figures = {"ess": ess, "grads": grads, "warmup_grads": warmup_grads, "seconds": seconds}
    return {"sampler": sampler, "target": target, "seed": seed, "dtype": "float64", "options": {}, **figures}


def write(path, runs):
    for record in runs:
        append_record(path, record)
    return path


OURS = [run(PRODUCT, ess, seed=seed) for seed, ess in enumerate([100, 600, 9000])]
PEERS = [
    run("tfp_nuts", 200, warmup_grads=9000),
    run("tfp_snaper", 100),
    run("numpyro_diag", 50, seconds=0.5),
    run("nutpie_diag", 12, grads=1, warmup_grads=1),  # stuck
]


@pytest.mark.parametrize(
    ("measure", "peer", "ratio"),
    [("sampling", "tfp_nuts", 3), ("whole run", "tfp_snaper", 6), ("per second", "numpyro_diag", 0.6)],
)
def test_our_median_meets_the_best_sound_peer_of_each_measure(measure, peer, ratio):
    comparison = ratios.compare(OURS, OURS + PEERS, measure)["corr51"]
    assert (comparison.peer, comparison.ratio) == (peer, pytest.approx(ratio))


def test_recorded_peers_lend_their_gradients_but_not_their_seconds(tmp_path):
    runs = ratios.read_runs([write(tmp_path / "ours", OURS)], [write(tmp_path / "peers", PEERS)])
    assert ratios.compare(OURS, runs, "sampling")["corr51"].ratio == pytest.approx(3)
    assert ratios.compare(OURS, runs, "per second")["corr51"].ratio is None


def test_a_failed_run_counts_as_zero_and_is_listed():
    runs = [{**OURS[0], "error": "stopped after 5 s"}, OURS[1], *PEERS]
    assert ratios.compare(runs[:2], runs, "sampling")["corr51"].ratio == pytest.approx(1.5)
    assert "seed 0: stopped after 5 s" in tables.report(runs)


def test_table_and_chart_show_the_geometric_mean():
    runs = [*OURS, *PEERS, run(PRODUCT, 1200, target="pima"), run("tfp_nuts", 100, target="pima")]
    assert "| Geometric mean |  |  |  | 6× |" in tables.report(runs)
    (label,) = chart.draw(runs, ["sampling"]).legends[0].get_texts()
    assert "geometric mean 6.0× on 2 targets" in label.get_text()


def test_a_damaged_file_of_runs_is_refused_by_line(tmp_path):
    path = write(tmp_path / "runs", OURS[:1])
    path.write_text(path.read_text() + '{"sampler": ')
    with pytest.raises(InputError, match="line 2 is not JSON"):
        ratios.read_runs([path])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--peers-python", "no-such-python"], "is not a program"),
        (["--samplers", PRODUCT, "--option", "leapfrogs=3"], "--option: .*leapfrogs"),
    ],
)
def test_bad_arguments_stop_the_command_before_any_run(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        compare.main(["--targets", "iid10", "--output", str(tmp_path / "runs"), *arguments])
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_the_command_measures_counts_gradients_and_resumes(tmp_path, capsys):
    output, peers = tmp_path / "runs", write(tmp_path / "peers", [run("tfp_nuts", 100, target="iid10")])
    arguments = (
        f"--targets iid10 --samplers {PRODUCT} --seeds 1 --suited --option num_leapfrog_steps=3 --resume".split()
    )
    for _ in range(2):
        compare.main([*arguments, "--output", str(output), "--recorded", str(peers)])
    (measured,) = read_records(output, ["ess"])
    assert measured["grads"] == 3 * 10 * 1000 and measured["warmup_grads"] > 3 * 10 * 500
    assert measured["mean_error"] < 5 / measured["ess"] ** 0.5
    assert "tfp_nuts" in capsys.readouterr().out
