"""Every released command and flag, with its output and exit status."""

import csv
import json
import shlex
import shutil
import threading
import tomllib
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from pypdf import PdfReader

import fetalview

pytestmark = pytest.mark.usefixtures("simulated_directory")

TEMPLATE_FLAGS = "--chain template --jobs 1"
VARY_FLAGS = "--vary band-pass.low_hz=3,5"


@pytest.fixture
def run_command(call_main):
    """Return a function that runs a command, asserts status 0 and returns stdout or its JSON."""

    def run_line(line):
        status, stdout, stderr = call_main(*shlex.split(line))
        assert status == 0, stderr
        return json.loads(stdout) if "--json" in line else stdout

    return run_line


@pytest.fixture
def truth_s(simulated_directory):
    return np.loadtxt("rest.fetal.csv", skiprows=1)


@pytest.fixture
def scoring_flags(truth_s):
    """Return (flags, beat_count) for scoring maternal beats in 2-6 s and 8-12 s.

    The reference is in ms and delayed by 70 ms.
    """
    times_s = np.loadtxt("rest.maternal.csv", skiprows=1) + 0.07
    np.savetxt("late.txt", 1000 * times_s, fmt="%d")
    Path("rest.truth.edf").rename("clean.edf")
    flags = (
        "--reference late.txt --mark-unit ms --reference-heart maternal --truth clean.edf "
        "--between 2:12 --exclude 6:7 --exclude rest=7:8 --exclude other=0:20 --tolerance 0.12"
    )
    return flags, np.sum((abs(times_s - 4) < 2) | (abs(times_s - 10) < 2))


def read_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def read_header(path):
    return Path(path).read_text(encoding="utf-8").splitlines()[0]


def extract_pdf_text(pdf):
    return " ".join(" ".join(page.extract_text() for page in PdfReader(pdf).pages).split())


def has_keys(document, keys):
    return set(keys.split()) <= set(document)


def test_every_released_flag_is_accepted(call_main, load_interface):
    for command, flags in load_interface("flags").items():
        arguments = [
            arg for flag, has_value in flags.items() for arg in [flag, "1"][: 1 + has_value]
        ]
        for help_flag in ("--help", "-h"):
            status, stdout, stderr = call_main(
                *([] if command == "view" else [command]), *arguments, help_flag
            )
            assert (status, stderr, "Usage" in stdout) == (0, "", True), command


def test_version_and_help(run_command, load_interface, run_python):
    assert run_command("--version") == f"fetalview {fetalview.__version__}\n"
    assert run_python("-m", "fetalview", "--version") == run_command("--version")
    assert run_command("-h") == run_command("--help")
    assert set(load_interface("flags")) - {"view"} <= set(run_command("--help").split())


def has_key_path(value, keys):
    """Return whether the nested `keys` exist in `value`, in at least one item of each list."""
    if not keys:
        return True
    if isinstance(value, list):
        return any(has_key_path(item, keys) for item in value)
    return isinstance(value, dict) and keys[0] in value and has_key_path(value[keys[0]], keys[1:])


def test_json_output_has_the_documented_keys(run_command, load_interface):
    Path("event.csv").write_text("onset_s,duration_s,label\n70,30,Event\n")
    for line, key_paths in load_interface("json_keys").items():
        output = run_command(line)
        assert [path for path in key_paths if not has_key_path(output, path.split("/"))] == [], line


def test_eeg_commands_write_their_files(run_command):
    run_command("simulate scalp scalp.edf --duration 30 --fs 250")
    run_command("run scalp.edf --out out --jobs 1")
    removal = json.loads(Path("out/scalp.json").read_bytes())["ecg_removed"][0]
    assert has_keys(removal, "channel heart evidence n_beats qrs_size")
    run_command("measure scalp.edf --out recordings.csv --out-channels channels.csv --jobs 1")
    run_command("features scalp.edf --out features.csv --epoch 10 --jobs 1")
    assert len(read_rows("recordings.csv")) == 1
    assert len(read_rows("features.csv")) == 3 * len(read_rows("channels.csv")) > 0


def test_info_reports_channels_and_duration(run_command):
    info = run_command("info rest.edf --json")
    assert has_keys(info, "file duration_s start channels gaps annotations warnings")
    assert (info["duration_s"], info["start"], info["gaps"], info["warnings"]) == (20, None, [], [])
    assert info["annotations"] == sum(map(len, fetalview.read("rest.edf").beats))
    first_channel = {
        "label": "Abdomen_1",
        "fs_hz": 250,
        "unit": "uV",
        "role": "abdominal",
        "samples": 5000,
    }
    assert first_channel.items() <= info["channels"][0].items()
    assert "rest.edf" in [Path(each["file"]).name for each in run_command("info . --json")]
    assert "Abdomen_1" in run_command("info rest.edf")


def test_chains_lists_and_prints_built_in_chains(run_command, load_interface):
    chain_list = run_command("chains --json")
    assert all(has_keys(chain, "name description needs steps") for chain in chain_list)
    assert (
        set(load_interface("chains"))
        <= {chain["name"] for chain in chain_list}
        <= set(run_command("chains").split())
    )
    table = run_command("chains auto --json")
    assert has_keys(table, "version name description block_s steps")
    assert tomllib.loads(run_command("chains auto")) == table


@pytest.mark.parametrize("source", ["table", "array"])
def test_each_command_accepts_import_options(run_command, qapp, truth_s, source):
    """Neither file is readable without the import options."""
    leads = np.array([c.read() for c in fetalview.read("rest.edf").channels[:2]]) / 1000
    if source == "table":
        rows = (f"{a:.6f};{b:.6f};{n}".replace(".", ",") for n, (a, b) in enumerate(leads.T))
        Path("x.csv").write_text("\n".join(["Ж;Б;Н", *rows]), encoding="cp1251")
        label, file = "Ж", "x.csv --time-column Н --time-unit samples --decimal comma"
        file += " --encoding cp1251 --role Б=other"
    else:
        np.savez("x.npz", noise=np.ones((3, 9000)), leads=leads)
        label, file = "ch1", "x.npz --variable leads --role ch2=other"
    file += f" --fs 250 --unit mV --role {label}=abdominal"
    score_flags = f"{TEMPLATE_FLAGS} --reference rest.fetal.csv"

    channels = run_command(f"info {file} --json")["channels"]
    assert [(c["fs_hz"], c["role"]) for c in channels] == [(250, "abdominal"), (250, "other")]
    assert channels[0]["label"] == label
    run_command(f"convert {file} converted.bdf")
    converted = fetalview.read("converted.bdf").channels[0]
    np.testing.assert_allclose(converted.read(), 1000 * leads[0], atol=0.01)
    run_command(f"run {file} {TEMPLATE_FLAGS} --out out")
    assert len(read_rows("out/x.fetal.csv")) == pytest.approx(len(truth_s), rel=0.2)
    assert run_command(f"score {file} {score_flags} --json")["rows"][0]["f1"] > 80
    assert run_command(f"sweep {file} {score_flags} {VARY_FLAGS} --json")["best"]["value"] > 80
    run_command(f"report {file} {score_flags} --out x.pdf")
    assert "template" in extract_pdf_text("x.pdf")
    assert "Anna" in run_command(f"marks {file} --import rest.fetal.csv --heart fetal --rater Anna")
    run_command(f"simulate add-ecg mixed.edf --eeg {file.replace('=abdominal', '=eeg')}")
    clean = fetalview.read("mixed.truth.edf").channels[0]
    np.testing.assert_allclose(clean.read(), 1000 * leads[0], atol=0.1)


def test_run_writes_beats_signals_spans_and_metadata(run_command, truth_s):
    run_command(
        "run rest.edf --out out --set band-pass.low_hz=5 --channels Abdomen_1,Abdomen_2 --jobs 1"
    )
    assert read_header("out/rest.fetal.csv") == read_header("out/rest.maternal.csv")
    assert read_header("out/rest.fetal.csv") == "time_s,confidence"
    assert read_header("out/rest.spans.csv") == "onset_s,duration_s,channel,label"
    assert len(read_rows("out/rest.fetal.csv")) == pytest.approx(len(truth_s), abs=2)
    cleaned = fetalview.read("out/rest.edf").channel("Abdomen_1")
    assert (cleaned.unit, cleaned.fs_hz, cleaned.n_samples) == ("uV", 250, 5000)
    run_record = json.loads(Path("out/rest.json").read_bytes())
    assert has_keys(run_record, "format format_version version input chain warnings summary")
    assert has_keys(run_record["input"], "path fingerprint duration_s channels given_beats")
    assert has_keys(run_record["summary"], "fetal_bpm maternal_bpm fetal_beats lost")
    assert [c["label"] for c in run_record["input"]["channels"]] == ["Abdomen_1", "Abdomen_2"]
    steps = {step["name"]: step for step in run_record["chain"]["steps"]}
    assert (run_record["chain"]["name"], steps["band-pass"]["low_hz"]) == ("auto", 5)


def test_run_reuses_output_unless_fresh_is_set(run_command):
    def run_and_get_mtime(flags=""):
        run_command(f"run rest.edf --out out {TEMPLATE_FLAGS} {flags}")
        return Path("out/rest.json").stat().st_mtime_ns

    assert run_and_get_mtime() == run_and_get_mtime() != run_and_get_mtime("--fresh")


@pytest.mark.parametrize("source", ["reference", "rater:Anna", "rest.fetal.csv"])
def test_run_uses_supplied_beats(run_command, truth_s, source):
    run_command("marks rest.edf --import rest.fetal.csv --heart fetal --rater Anna")
    run_command(f"run rest.edf --out out {TEMPLATE_FLAGS} --beats {source}")
    times_s = [float(row["time_s"]) for row in read_rows("out/rest.fetal.csv")]
    np.testing.assert_allclose(times_s, truth_s, atol=1e-4)


def test_run_continues_after_an_error_and_never_overwrites_input(call_main):
    Path("bad.edf").write_text("not a recording")
    status, _, stderr = call_main(
        "run", "bad.edf", "rest.edf", "--out", "out", *TEMPLATE_FLAGS.split()
    )
    assert (status, stderr.count("\n"), Path("out/rest.json").exists()) == (1, 1, True)
    original_bytes = Path("rest.edf").read_bytes()
    assert call_main("run", "rest.edf", "--out", ".", *TEMPLATE_FLAGS.split())[0] == 1
    assert Path("rest.edf").read_bytes() == original_bytes


def test_score_outputs_rows_means_and_errors(run_command, truth_s):
    scores = run_command(
        f"score rest.edf --chain auto {TEMPLATE_FLAGS} --set band-pass.low_hz=4 --fresh --json"
    )
    assert has_keys(scores, "version tolerance_s rows means errors")
    assert (scores["tolerance_s"], scores["errors"]) == (0.05, [])
    auto, template = scores["rows"]
    assert has_keys(auto, "file chain reference heart lead weeks notes warnings")
    assert has_keys(auto, "f1 se ppv timing_ms bias_ms tp fn fp tn rate_error_bpm snr_db run_s")
    assert (auto["chain"], template["chain"], auto["heart"]) == ("auto", "template", "fetal")
    assert 95 < auto["f1"] <= 100
    assert auto["tp"] + auto["fn"] == len(truth_s)
    mean = scores["means"][1]
    assert has_keys(mean, "chain heart recordings f1 interval difference")
    assert has_keys(mean["interval"], "metric mean n low high")
    assert has_keys(mean["difference"], "from mean n low high")
    assert mean["difference"]["mean"] == pytest.approx(template["f1"] - auto["f1"])


def test_score_accepts_every_metric_name(run_command, load_interface):
    metrics = " ".join(f"--metric {name}" for name in load_interface("metrics")["names"])
    assert "template" in run_command(f"score rest.edf {TEMPLATE_FLAGS} {metrics}")
    assert len(run_command(f"score rest.edf {TEMPLATE_FLAGS} --metric all")) > len(
        run_command(f"score rest.edf {TEMPLATE_FLAGS}")
    )
    (mean,) = run_command(f"score rest.edf {TEMPLATE_FLAGS} --metric timing_ms --json")["means"]
    assert mean["interval"]["metric"] == "timing_ms"


def test_score_accepts_each_reference_type(run_command, truth_s):
    Path("beats").mkdir()
    shutil.copy("rest.fetal.csv", "beats")
    run_command("convert rest.edf wfdb.hea")
    shutil.copy("wfdb.fqrs", "rest.fqrs")
    for source in ("rest.fetal.csv", "beats", "fqrs", "file"):
        (row,) = run_command(f"score rest.edf {TEMPLATE_FLAGS} --reference {source} --json")["rows"]
        assert row["tp"] + row["fn"] == len(truth_s), source
    (row,) = run_command(f"score rest.edf {TEMPLATE_FLAGS} --reference none --json")["rows"]
    assert row.get("f1") is None


def test_score_applies_scoring_flags(run_command, scoring_flags):
    flags, beat_count = scoring_flags
    (row,) = run_command(f"score rest.edf {TEMPLATE_FLAGS} {flags} --json")["rows"]
    assert (row["heart"], row["tp"]) == ("maternal", pytest.approx(beat_count, abs=1))
    assert row["timing_ms"] == pytest.approx(70, abs=15)
    assert "clean.edf" in row["reference"]


def test_score_accepts_by_lead_channels_and_beats_flags(run_command):
    rows = run_command(f"score rest.edf {TEMPLATE_FLAGS} --by-lead --json")["rows"]
    assert [row["lead"] for row in rows] == ["Abdomen_1", "Abdomen_2"]
    rows = run_command(f"score rest.edf {TEMPLATE_FLAGS} --by-lead --channels Abdomen_2 --json")[
        "rows"
    ]
    assert [row["lead"] for row in rows] == ["Abdomen_2"]
    (row,) = run_command(f"score rest.edf {TEMPLATE_FLAGS} --beats reference --json")["rows"]
    assert row.get("f1") is None


def test_sweep_accepts_linear_and_log_ranges_and_lists(run_command):
    vary = "--vary band-pass.low_hz=2:8:3:log --vary cancel-template.beats=10:20:2"
    sweep = run_command(
        f"sweep rest.edf {TEMPLATE_FLAGS} {vary} --set mains.harmonics=1 --fresh --json"
    )
    assert has_keys(sweep, "version chain metric points best references notes")
    assert (sweep["chain"], sweep["metric"]) == ("template", "f1")
    assert [point["set"] for point in sweep["points"]] == [
        {"band-pass.low_hz": pytest.approx(low_hz), "cancel-template.beats": beats}
        for low_hz in (2, 4, 8)
        for beats in (10, 20)
    ]
    assert sweep["best"]["value"] == max(point["value"] for point in sweep["points"])
    assert "band-pass.low_hz" in run_command(
        f"sweep rest.edf {TEMPLATE_FLAGS} {VARY_FLAGS} --channels Abdomen_1"
    )


def test_sweep_applies_scoring_flags(run_command, scoring_flags, truth_s):
    flags, beat_count = scoring_flags
    sweep = run_command(f"sweep rest.edf {TEMPLATE_FLAGS} {VARY_FLAGS} {flags} --metric tp --json")
    assert sweep["best"]["value"] == pytest.approx(beat_count, abs=1)
    beat_flags = "--beats rest.fetal.csv --metric fetal_beats"
    assert run_command(f"sweep rest.edf {TEMPLATE_FLAGS} {VARY_FLAGS} {beat_flags} --json")["best"][
        "value"
    ] == len(truth_s)


def test_sweep_searches_within_its_budget(run_command):
    run_command("simulate rest long.edf --duration 60 --fs 250 --set abdominal_leads=1")
    search = "--vary band-pass.low_hz=2:8:2 --optimise --budget 3"
    search_result = run_command(f"sweep long.edf {TEMPLATE_FLAGS} {search} --json")
    assert 2 <= len(search_result["points"]) <= 3
    assert has_keys(search_result["best"], "set value")
    assert has_keys(search_result["seen"], "data before after")
    assert has_keys(search_result["held_out"], "data before after")


def test_batches_run_on_a_scheduler(run_command):
    distributed = pytest.importorskip("distributed")
    cluster_options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    cluster_options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, scheduler_port=0, **cluster_options
    ) as cluster:
        for command in ("run --out out", "score", f"sweep {VARY_FLAGS}"):
            initial_count = cluster.workers[0].state.executed_count
            run_command(
                f"{command} rest.edf --chain template --scheduler {cluster.scheduler_address}"
            )
            assert cluster.workers[0].state.executed_count > initial_count, command


@pytest.mark.parametrize("name", ["out.edf", "out.bdf", "out.hea", "out.csv"])
def test_convert_preserves_selected_samples_and_marks(run_command, truth_s, name):
    assert name in run_command(
        f"convert rest.edf {name} --channels Abdomen_2,Abdomen_1 --from 2 --to 6"
    )
    converted, source = fetalview.read(name), fetalview.read("rest.edf").channel("Abdomen_2")
    assert [channel.label for channel in converted.channels] == ["Abdomen_2", "Abdomen_1"]
    np.testing.assert_allclose(converted.channels[0].read(), source.read()[500:1500], atol=0.05)
    run_command(f"marks {name} --out marks.csv")
    times_s = [float(row["onset_s"]) for row in read_rows("marks.csv") if row["heart"] == "fetal"]
    np.testing.assert_allclose(times_s, truth_s[abs(truth_s - 4) < 2] - 2, atol=0.003)


def test_anonymise_removes_names_in_convert_and_report(run_command, qapp):
    content = Path("rest.edf").read_bytes()
    Path("named.edf").write_bytes(content[:8] + b"P1 F X Jane_Doe".ljust(80) + content[88:])
    for flag, has_name in (("", True), ("--anonymise", False)):
        run_command(f"convert named.edf {has_name}.edf {flag}")
        assert (b"Jane_Doe" in Path(f"{has_name}.edf").read_bytes()) == has_name
        run_command(f"report named.edf --out {has_name}.pdf --chain template {flag}")
        assert ("Jane_Doe" in extract_pdf_text(f"{has_name}.pdf")) == has_name


@pytest.mark.parametrize("extension", ["csv", "tsv", "edf", "json", "atr"])
def test_marks_round_trip_through_each_format(run_command, extension):
    Path("beats.txt").write_text("250\n500\n750\n")
    run_command(
        "marks rest.edf --import beats.txt --mark-unit samples --heart maternal --rater Anna"
    )
    run_command(f"marks rest.edf --rater Anna --out anna.{extension}")
    run_command(f"marks rest.edf --import anna.{extension} --heart maternal --rater Bo")
    assert {"Anna", "Bo"} <= set(run_command("marks rest.edf").split())
    run_command("marks rest.edf --rater Bo --out bo.csv")
    assert [(float(row["onset_s"]), row["heart"], row["rater"]) for row in read_rows("bo.csv")] == [
        (time_s, "maternal", "Bo") for time_s in (1, 2, 3)
    ]


def test_marks_of_another_recording_need_force(run_command, call_main):
    run_command("marks rest.edf --import rest.fetal.csv --heart fetal --rater Anna --out anna.json")
    assert call_main("marks", "rest.truth.edf", "--import", "anna.json")[0] == 1
    assert "Anna" in run_command("marks rest.truth.edf --import anna.json --force")


def test_fetch_lists_and_downloads_records(run_command, call_main, tmp_path, monkeypatch):
    class SilentHandler(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    database = tmp_path / "mirror/adfecgdb/1.0.0"
    database.mkdir(parents=True)
    shutil.copy("rest.edf", database / "r01.edf")
    (database / "r01.edf.qrs").write_bytes(b"\0\0")
    (database / "RECORDS").write_text("r01.edf\n")
    handler = partial(SilentHandler, directory=tmp_path / "mirror")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setenv("FETALVIEW_PHYSIONET_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            assert run_command("fetch adfecgdb") == "r01.edf\n"
            fetched = Path(run_command("fetch adfecgdb r01").strip())
            assert fetched.read_bytes() == Path("rest.edf").read_bytes()
            assert call_main("fetch", "adfecgdb", "r99")[0] == 1
        finally:
            server.shutdown()


def test_simulate_lists_the_released_scenarios_and_settings(run_command, load_interface):
    assert set(load_interface("scenarios")) <= set(run_command("simulate --list").split())
    for name, settings in load_interface("scenarios").items():
        assert set(settings) <= set(run_command(f"simulate {name} --list").split()), name


def test_simulate_writes_ground_truth_and_applies_flags(run_command):
    def simulate_lead(name, flags=""):
        stdout = run_command(
            f"simulate rest {name}.edf --duration 10 --fs 200 --set fetal_bpm=180 {flags}"
        )
        for suffix in ("edf", "truth.edf", "fetal.csv", "maternal.csv", "spans.csv"):
            assert f"{name}.{suffix}" in stdout
            assert Path(f"{name}.{suffix}").exists()
        return list(fetalview.read(f"{name}.edf").channels[0].read())

    default_samples = simulate_lead("plain")
    assert (len(default_samples), len(read_rows("plain.fetal.csv"))) == (
        2000,
        pytest.approx(30, abs=2),
    )
    assert simulate_lead("again") == default_samples
    for flag, setting, value in (
        ("seed", "seed", 7),
        ("snr", "snr_db", -5),
        ("weeks", "weeks", 25),
    ):
        assert (
            simulate_lead(flag, f"--{flag} {value}")
            == simulate_lead("set", f"--set {setting}={value}")
            != default_samples
        )


def test_report_applies_its_flags(run_command, qapp, scoring_flags):
    run_command("marks rest.edf --import rest.fetal.csv --heart fetal --rater Anna")
    chains = (
        f"--chain auto {TEMPLATE_FLAGS} --set band-pass.low_hz=4.5 --channels Abdomen_1,Abdomen_2"
    )
    layout_flags = "--rate-from rater:Anna --at 3 --at 11 --paper 3 --beats rest.fetal.csv"
    assert "x.pdf" in run_command(
        f"report rest.edf --out x.pdf {chains} {layout_flags} {scoring_flags[0]}"
    )
    text = extract_pdf_text("x.pdf")
    for expected in ("auto", "template", "4.5 Hz", "Anna", "3 cm/min", "0:03", "late.txt"):
        assert expected in text


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("absent.edf", 1),
        ("info absent.edf", 1),
        ("convert absent.edf out.edf", 1),
        ("marks absent.edf", 1),
        ("run absent.edf --out out", 1),
        ("score absent.edf", 1),
        (f"sweep absent.edf {VARY_FLAGS}", 1),
        ("report absent.edf --out x.pdf", 1),
        ("rest.edf --demo", 2),
        ("info rest.edf --no-such-flag", 2),
        ("info rest.edf --role Abdomen_1=none", 2),
        ("chains no-such-chain", 2),
        ("convert rest.edf out.edf --from 5 --to 1", 2),
        ("marks rest.edf --mark-unit miles", 2),
        ("run rest.edf", 2),
        ("score rest.edf --chain auto --set band-pass.low_hz=-1", 2),
        ("sweep rest.edf", 2),
        ("simulate no-such-scenario out.edf", 2),
        ("report rest.edf --out x.png", 2),
        ("fetch", 2),
    ],
)
def test_error_prints_one_line_and_sets_the_exit_status(call_main, line, expected):
    status, _, stderr = call_main(*line.split())
    assert (status, stderr.count("\n")) == (expected, 1)
