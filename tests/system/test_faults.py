import json

from benchmarks import faults


def test_a_short_run_of_the_fault_benchmark_keeps_every_promise(tmp_path):
    out = tmp_path / "figures" / "faults.json"
    faults.main(["--out", str(out), "--days", "20", "--jobs", "1"])
    figures = json.loads(out.read_text())
    assert figures["scheme_days"] == 20
    assert figures["deadhead_s_link_faults"] == figures["overflow_m3_healthy_tanks"] == 0
    assert figures["readings_lost"] == figures["readings_twice"] == figures["errors_logged"] == 0
    assert figures["longest_deadhead_s"] <= 60
    assert figures["readings_written"] > 5000
    assert set(figures["faults_in_rollouts"]) == {"widen", "switch", "narrow"}
