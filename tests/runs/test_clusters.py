"""dask.distributed, cluster files and S3, each against a server of its own on loopback."""

import os
import sys
from pathlib import Path

import dask
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import LocalCluster

import episweep as es
from episweep.running import clusters
from episweep.store import files
from runs.kit import LOOPBACK, MODEL, contents

CLUSTER = 'cores = 2\nmemory = "2GB"\nhost = "127.0.0.1"\n'


def test_a_client_gives_the_same_result(client, study, store, clean):
    sent_back = []
    with Callback(posttask=lambda key, done, *_: sent_back.append(dict(done.arrays))):
        es.run(study, store, client=client, progress=False)
    assert contents(store) == clean
    assert sent_back and not any(sent_back)
    inputs = {"beta": [0.3, 0.4]}
    xr.testing.assert_identical(
        es.simulate(MODEL, inputs, keep="I", client=client), es.simulate(MODEL, inputs, keep="I")
    )


def test_a_worker_that_cannot_see_the_store_says_so(client, study):
    with pytest.raises(OSError, match="cannot see the store"):
        es.run(study, "memory://only-here.zarr", client=client)


def test_a_worker_that_dies_mid_block(client, study, store, clean, tmp_path, command):
    mark = str(tmp_path / "died")

    def arm():
        replace = os.replace

        def dying(source, target):
            if str(target).endswith(os.path.join("status", "c.1.0")):
                Path(mark).touch()
                os._exit(1)
            replace(source, target)

        os.replace = dying

    client.run(arm)
    status, text = command("run", study, "-o", store, "--scheduler", client.scheduler.address)
    assert status == 0, text
    assert os.path.exists(mark)
    assert contents(store) == clean


def test_no_workers_and_no_scheduler_do_not_hang(study, store, command, monkeypatch):
    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 1)
    with dask.config.set({"episweep.worker-wait": 0.5}):
        with LocalCluster(n_workers=0, **LOOPBACK) as empty:
            address = empty.scheduler_address
            status, text = command("run", study, "-o", store, "--scheduler", address)
        assert status == 1 and "no workers" in text
    status, text = command("run", study, "-o", store, "--scheduler", address)
    assert status == 1 and "No dask scheduler answers" in text


@pytest.mark.parametrize(
    ("kind", "directive"), [("slurm", "#SBATCH"), ("pbs", "#PBS"), ("sge", "#$"), ("lsf", "#BSUB")]
)
def test_a_cluster_file_makes_jobs_with_tls(kind, directive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    extra = "use_stdin = true\n" if kind == "lsf" else ""
    Path("c.toml").write_text(f'kind = "{kind}"\nqueue = "short"\n{CLUSTER}{extra}')
    queue = clusters.read_cluster("c.toml")
    with queue.cluster_class(**queue.options) as cluster:
        script = cluster.job_script()
        assert cluster.dashboard_link.startswith("http://127.0.0.1:")
    assert directive in script and "short" in script
    assert "tls://127.0.0.1" in script and "--tls-key" in script


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("waltime = 3", "c.toml:4: unknown key 'waltime'"),
        ('kind = "slrum"', "Did you mean 'slurm'"),
        ("jobs = 0", "c.toml:4: jobs"),
        ('wait = "soon"', "c.toml:4: wait"),
    ],
)
def test_mistakes_in_a_cluster_file(line, message, study, store, tmp_path, command):
    (tmp_path / "c.toml").write_text(f"{CLUSTER}{line}\n")
    status, text = command("run", study, "-o", store, "--cluster", tmp_path / "c.toml")
    assert status == 2 and message in text and not store.exists()


def test_a_missing_extra_names_its_install_command(study, store, command, monkeypatch):
    def without_s3fs(*_, **__):
        raise ImportError

    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    monkeypatch.setattr("fsspec.url_to_fs", without_s3fs)
    assert 'pip install ".[cluster]"' in command("run", study, "-o", store, "--cluster", "c")[1]
    assert 'pip install ".[s3]"' in command("status", "s3://bucket/out.zarr")[1]


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    remote_files = s3fs.S3FileSystem(use_listings_cache=False)
    remote_files.mkdir("results")
    yield remote_files
    remote_files.rm("results", recursive=True)  # the mock's objects outlive its server
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.mark.extended
def test_a_store_on_s3(bucket, study, clean, command):
    url = "s3://results/out.zarr"
    assert command("run", study, "-o", url, "--part", "1/2")[0] == 0
    bucket.pipe_file("results/out.zarr/cost/c.0.0", b"")
    assert "cost/c.0.0" in command("status", url, "--verify")[1]
    ds = es.run(study, url, progress=False)
    files.files_at(url).create("zarr.json", b"a later claim")
    stored = bucket.cat(bucket.find("results/out.zarr"))
    assert {key.removeprefix("results/out.zarr/"): each for key, each in stored.items()} == clean
    xr.testing.assert_identical(ds, es.open_store(study.parent / "clean.zarr"))

    grown = es.run(study, "s3://results/again.zarr", reuse=url, progress=False)
    assert grown.attrs["reused"] == ds["status"].size and grown.equals(ds)

    bucket.pipe_file("results/other/notes.txt", b"not ours")
    assert "not an episweep store" in command("run", study, "-o", "s3://results/other")[1]
    assert command("run", study, "-o", "s3://no-such-bucket/out.zarr")[0] == 2


@pytest.mark.extended
@pytest.mark.parametrize(
    ("status", "code"),
    [(412, "PreconditionFailed"), (409, "ConditionalRequestConflict"), (501, "NotImplemented")],
)
def test_each_answer_of_s3_to_a_claim(bucket, status, code, monkeypatch):
    from aiobotocore.client import AioBaseClient
    from botocore.exceptions import ClientError

    call, refusals = AioBaseClient._make_api_call, []

    async def answering(self, operation, arguments):
        if "IfNoneMatch" not in arguments or (refusals and status != 501):
            return await call(self, operation, arguments)
        refusals.append(operation)
        if status == 412:  # a rival with the same study was first
            await call(self, operation, arguments)
        answer = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
        raise ClientError(answer, operation)

    monkeypatch.setattr(AioBaseClient, "_make_api_call", answering)
    monkeypatch.setattr("episweep.store.bucket._RIVAL_SECONDS", 0)
    url = f"s3://results/{status}.zarr"
    assert float(es.threshold(MODEL, store=url)["R0"]) == pytest.approx(5) and refusals
    files.files_at(url).create("zarr.json", b"a later claim")
    assert float(es.open_store(url)["R0"]) == pytest.approx(5)
