"""A store at an s3:// URL, on moto's server."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import uuid

import numpy as np
import pytest

import ubdask
from tests.deploy.common import assert_same_answer
from tests.support.processes import StockCluster, command, free_port, kill_tree, ubdask_cli, ubdask_json, wait_until
from ubdask.errors import InputError, StoreError
from ubdask.store import lease

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def bucket():
    pytest.importorskip("moto.server")
    s3fs, port = pytest.importorskip("s3fs"), free_port()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }

    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as stack:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        words = [sys.executable, "-m", "moto.server", "--host=127.0.0.1", f"--port={port}"]
        stack.callback(kill_tree, subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        wait_until(is_up)
        files = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)
        files.mkdir("runs")
        yield files


@pytest.fixture
def url(bucket):
    return f"s3://runs/{uuid.uuid4().hex}/run.zarr"


def versions(bucket, url):
    return {name: details["ETag"] for name, details in bucket.find(url, detail=True).items()}


def assert_same_as_on_disk(url, samples, local="local.zarr"):
    expected = ubdask.estimate("toy", samples=samples, seed=3, store=local)
    run = ubdask.open_run(url)
    assert_same_answer(run.status().to_dict(), expected.to_dict())
    rows = ubdask.open_run(local).to_xarray()["value"]
    np.testing.assert_allclose(run.to_xarray()["value"], rows, rtol=1e-10, atol=1e-12)


def test_a_store_is_extended_and_never_overwritten_and_a_lost_chunk_is_recomputed(bucket, url):
    ubdask.estimate("toy", samples=300, seed=3, store=url)
    before = versions(bucket, url)
    with pytest.raises(InputError, match="never overwritten"):
        ubdask.estimate("toy", samples=100, seed=4, store=url)
    assert versions(bucket, url) == before

    ubdask.resume(url, samples=500)
    assert_same_as_on_disk(url, 500)

    bucket.rm_file(f"{url}/segments/0/samples/value/c/0/0")
    with pytest.raises(StoreError, match=r"is damaged.*samples/value/c/0"):
        ubdask.open_run(url)
    ubdask.resume(url)
    assert_same_as_on_disk(url, 500, "again.zarr")


def test_a_missing_bucket_is_named(bucket):
    with pytest.raises(InputError, match=r"s3://absent/run.zarr.*bucket"):
        ubdask.estimate("toy", samples=100, store="s3://absent/run.zarr")


@pytest.mark.long
def test_a_live_store_can_be_read_and_has_one_writer(bucket, url, monkeypatch):
    endless = command(
        "submit", "toy", "--samples=1e9", "--seed=3", "--samples-per-task=5", "--workers=0", "--store", url
    )
    first = subprocess.Popen(endless, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    try:
        wait_until(lambda: bucket.exists(f"{url}/zarr.json"))
        run = ubdask.open_run(url)
        wait_until(lambda: run.status().samples)
        live = run.to_xarray()
        assert run.status().state == "running"
        with pytest.raises(InputError, match="only one writer"):
            ubdask.resume(url)

        first.send_signal(signal.SIGSTOP)
        with monkeypatch.context() as patch:
            patch.setattr(lease, "EXPIRY_SECONDS", 0)  # instead of waiting for it
            assert run.status().state == "interrupted"
            samples = run.status().samples + 1000
            ubdask.resume(url, samples=samples)
        first.send_signal(signal.SIGCONT)
        assert "another writer has taken over" in first.communicate(timeout=90)[1]
        assert first.returncode == 1
    finally:
        kill_tree(first)
    assert_same_as_on_disk(url, samples)
    assert 0 < live.sizes["sample"] < samples
    np.testing.assert_array_equal(live["value"], run.to_xarray()["value"][: live.sizes["sample"]])


def test_a_detached_run_writes_from_a_worker(url, tmp_path):
    with StockCluster(tmp_path / "cluster", workers=1) as cluster:
        cluster.connect(workers=1).close()
        flags = ["--samples=500", "--seed=3", "--detach", "--scheduler", cluster.address]
        done = ubdask_cli("submit", "toy", "--store", url, *flags)
        assert done.returncode == 0 and "Detached" in done.stderr, done.stderr
        assert ubdask_json("watch", url)["store"] == url
    assert_same_as_on_disk(url, 500)
