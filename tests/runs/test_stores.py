"""What a store holds, what it refuses, and how damage is found and mended."""

import errno
import json
import os
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.running import resources
from episweep.store import files, hindrances, provenance
from runs.kit import MODEL, SIR, contents, reference, stamps

FORMAT_1 = Path(__file__).parents[1] / "data" / "format_1.zarr"


def test_a_store_is_plain_zarr_and_equals_the_result_in_memory(store, small_blocks):
    design = xr.merge(
        [
            es.grid(I_0=[0, 1, 2], beta=np.linspace(0.1, 1, 19)),
            es.sample({"gamma": (0.1, 0.2)}, n=7),
            es.scenarios({"β <b>": {"N": 500}, "own": {}}),
        ]
    )
    options = {"keep": "I", "times": 3, "progress": False}
    lazy = es.simulate(MODEL, design, store=store, workers=3, **options)
    assert len(stamps(store, "status")) > 4 and lazy["cost"].chunks
    eager = es.simulate(MODEL, design, workers=1, **options)
    xr.testing.assert_identical(lazy.compute(), eager)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_zarr(store)
        xr.testing.assert_equal(plain.compute(), eager)
    xr.testing.assert_equal(xr.open_zarr(store, consolidated=False), eager)
    assert set(lazy["cost"].idxmax("scenario").sel(I_0=1).values.flat) == {"own"}
    assert (plain["I"].sel(I_0=0) == 0).all()
    xr.testing.assert_allclose(*(ds["cost"].quantile(0.9, "sample") for ds in (plain, eager)))

    before = stamps(store)
    es.simulate(MODEL, design, store=store, **options)
    assert stamps(store) == before


def test_a_half_finished_store_shows_what_is_pending(study, store, command):
    assert command("run", study, "-o", store, "--part", "2/3")[0] == 0
    ds = xr.open_zarr(store)
    pending = (ds["status"] == 0).compute()
    assert 0 < pending.sum() < pending.size
    assert (ds["cost"].isnull() == pending).all()
    status, text = command("status", store)
    assert status == 0 and f"{int(pending.sum()):,} pending" in text


@pytest.mark.parametrize(
    ("model", "inputs", "keywords", "message"),
    [
        (SIR.replace("gamma = 0.1", "gamma = 0.2"), {}, {}, "gamma: was 0.1, is now 0.2"),
        (SIR, {"beta": [0.1, 0.3]}, {}, "beta: was 0.1, 0.2 along beta, is now 0.1, 0.3"),
        (SIR, {"N": 900}, {}, "input N: was not set"),
        (SIR, {}, {"rtol": 1e-5}, "rtol: was 0.0001"),
        (SIR, {}, {"keep": "I"}, "keep: was"),
    ],
)
def test_a_changed_study_is_refused_with_its_difference(store, model, inputs, keywords, message):
    es.simulate(MODEL, {"beta": [0.1, 0.2]}, store=store)
    before = contents(store)
    with pytest.raises(es.InputError, match=message):
        es.simulate(es.parse_model(model), {"beta": [0.1, 0.2], **inputs}, store=store, **keywords)
    es.simulate(es.parse_model(f"# A comment.\n{SIR}"), {"beta": [0.1, 0.2]}, store=store)
    assert contents(store) == before


def test_one_changed_draw_of_a_sample_is_a_changed_study(store):
    design = es.sample({"beta": (0.1, 0.2)}, n=50)
    es.simulate(MODEL, design, store=store)
    design["beta"][25] += 1e-12
    with pytest.raises(es.InputError, match="input beta"):
        es.simulate(MODEL, design, store=store)


def test_what_is_not_our_store_is_never_touched(tmp_path, command):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "thesis.txt").write_text("years of work")
    (tmp_path / "file").write_text("more")
    xr.Dataset({"status": ("x", [1])}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = contents(tmp_path)
    for name in ("papers", "file", "other.zarr"):
        with pytest.raises(es.InputError, match="not an episweep store"):
            es.simulate(MODEL, store=tmp_path / name)
        assert command("status", tmp_path / name, "--verify")[0] == 2
    with pytest.raises(es.InputError, match="Cannot write"):
        es.simulate(MODEL, store=tmp_path / "file" / "below.zarr")
    assert contents(tmp_path) == before


def test_a_run_too_big_for_the_disk_is_refused_at_once(study, store, monkeypatch, command):
    monkeypatch.setattr(files.Folder, "free_bytes", lambda self: 10**6)
    status, text = command("run", study, "-o", store)
    assert status == 2 and "1 MB free" in text and not store.exists()
    assert "would be refused" in command("run", study, "-o", store, "--dry-run")[1]


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "empty": lambda path: path.write_bytes(b""),
    "missing": Path.unlink,
    "flipped": lambda path: path.write_bytes(
        bytes(byte ^ (at == 50) for at, byte in enumerate(path.read_bytes()))
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["cost/c.1.0", "status/c.1.0", "beta/c.0", "cost/zarr.json"])
def test_verify_finds_damage_and_the_next_run_mends_it(study, clean, store, command, damage, name):
    shutil.copytree(study.parent / "clean.zarr", store)
    assert "Every chunk is sound" in command("status", store, "--verify")[1]
    others = {key: each for key, each in stamps(store, "cost").items() if key.name != "c.1.0"}
    DAMAGE[damage](store / name)
    status, text = command("status", store, "--verify")
    assert status == 0
    assert name in text or (name, damage) == ("status/c.1.0", "missing")
    assert ("pending" in text) == name.endswith("c.1.0")
    assert command("run", study, "-o", store)[0] == 0
    assert contents(store) == clean
    assert others.items() <= stamps(store, "cost").items()


def test_a_flipped_bit_never_reads_as_a_number(study, clean, store):
    shutil.copytree(study.parent / "clean.zarr", store)
    DAMAGE["flipped"](store / "cost/c.0.0")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store)["cost"].load()


@pytest.mark.parametrize("change", ["codec", "path", "format"])
def test_a_store_that_we_would_not_have_written_is_not_opened(store, change):
    es.simulate(MODEL, store=store)
    root = json.loads((store / "zarr.json").read_text())
    arrays = root["consolidated_metadata"]["metadata"]
    if change == "codec":
        arrays["cost"]["codecs"].append({"name": "numcodecs.pickle", "configuration": {}})
    elif change == "path":
        arrays["../cost"] = arrays["cost"]
    else:
        root["attributes"]["episweep_format"] = 3
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(es.InputError, match="newer" if change == "format" else "edited"):
        es.open_store(store)


def test_format_1_still_opens_and_verifies(store, command):
    shutil.copytree(FORMAT_1, store)
    assert "Every chunk is sound" in command("status", store, "--verify")[1]
    ds = es.open_store(store)
    assert ds["status"].values.tolist() == [[1, 8], [1, 8]]
    case = ds.sel(beta=0.4, scenario="own")
    np.testing.assert_allclose([case["left"], case["cost"]], reference(beta=0.4), rtol=1e-4)
    assert provenance.model_of(ds).states == ("S", "I")
    assert provenance.settings_of(ds).times == (0, 20, 40)
    assert "[scenarios.own]" in provenance.study_text_of(ds)


@pytest.mark.parametrize("name", ["cost/c.1.0", "left/c.0.0"])
def test_a_lost_chunk_is_an_error_and_the_next_run_mends_it(study, clean, store, command, name):
    shutil.copytree(study.parent / "clean.zarr", store)
    ds = es.open_store(store)
    (store / name).unlink()
    with pytest.raises(es.InputError, match=f"{name} is missing"):
        ds.mean().compute()
    assert name in command("status", store)[1]
    assert command("export", store, "-o", store.parent / "out.csv")[0] == 2
    assert command("run", study, "-o", store)[0] == 0
    assert contents(store) == clean
    DAMAGE["flipped"](store / name)
    with pytest.raises(ValueError, match="checksum"):
        ds.load()


def test_any_slice_reads_as_zarr_does_and_saves(store, small_blocks, tmp_path):
    design = es.grid(beta=np.linspace(0.1, 1, 61), gamma=np.linspace(0.1, 0.2, 23))
    ds = es.simulate(MODEL, design, store=store, keep="I", times=4, progress=False)[["cost", "I"]]
    whole, generator = xr.open_zarr(store)[["cost", "I"]].load(), np.random.default_rng(2)
    assert min(ds["cost"].data.numblocks) > 2
    keys = [slice(3, None), slice(None, None, -1), slice(2, -1, 3), 7, [20, 1, 9], slice(5, 5)]
    for number in range(12):
        chosen = {"beta": keys[number % 6], "gamma": keys[generator.integers(5)]}
        ds.isel(chosen).to_zarr(tmp_path / str(number), consolidated=False)
        saved = xr.open_zarr(tmp_path / str(number), consolidated=False)
        xr.testing.assert_equal(saved, whole.isel(chosen))
    ds["cost"].sel(beta=slice(0.2, 0.9)).to_zarr(tmp_path / "one", zarr_format=2)
    with pytest.raises(es.InputError, match=r"xarray\.open_zarr"):
        es.open_store(tmp_path / "0")


def test_a_folder_with_only_a_file_browsers_clutter_is_empty(store):
    store.mkdir()
    for name in (".DS_Store", "Thumbs.db", "._notes"):
        (store / name).touch()
    assert float(es.threshold(MODEL, store=store)["R0"]) == pytest.approx(5)
    assert (store / "Thumbs.db").exists()


def test_a_file_url_may_be_relative(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wanted = str((tmp_path / "my runs" / "a#1.zarr").resolve())
    for url in ("file://my runs/a#1.zarr", Path(wanted).as_uri(), f"file://localhost{wanted}"):
        assert files.files_at(url).location == wanted


def test_a_rename_that_is_refused_for_a_while_is_waited_out(store, monkeypatch):
    replace, pauses = os.replace, []

    def busy(source, target):
        if sum(pauses) < 1:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(hindrances, "time", SimpleNamespace(sleep=pauses.append))
    assert float(es.threshold(MODEL, store=store)["R0"]) == pytest.approx(5)


@pytest.mark.parametrize(
    ("membership", "quotas"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job/step",
            {
                "cpu,cpuacct/job/step/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/job/step/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "150000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "50000",
            },
        ),
    ],
)
def test_a_quota_on_a_parent_cgroup_counts(membership, quotas, tmp_path, monkeypatch):
    for name, text in (quotas | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)
    assert resources.allowed_cpus() == 3


def test_limits_of_slurm_and_cgroups_are_respected(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "job" / "memory.max").write_text("1000\n")
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    assert resources.allowed_memory() == 0
    (tmp_path / "membership").unlink()
    assert resources.allowed_memory() > 0
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert (resources.allowed_memory(), resources.allowed_cpus()) == (0, 1)
