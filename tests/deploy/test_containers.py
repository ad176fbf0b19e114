"""The commands, variables and mounts of the Compose file and the manifest, with namespaces for containers."""

import json
import subprocess

import pytest
import yaml

from tests.deploy import common
from tests.deploy.common import DEPLOY, assert_same_answer, tls_flags, wait_for_workers
from tests.deploy.hosts import network, require
from ubdask.store.reader import StoreReader

pytestmark = pytest.mark.system

# The one departure from the files: Dask would take 30 s to give up on a silent host. It allows no less than 11.
IMPATIENT = {f"DASK_DISTRIBUTED__COMM__TIMEOUTS__{name}": "11s" for name in ("TCP", "CONNECT")}


@pytest.fixture
def tls(tmp_path):
    return common.make_certificates(tmp_path / "tls")


@pytest.fixture
def runs(tmp_path):
    (tmp_path / "runs").mkdir()
    return tmp_path / "runs"


def read_compose(**variables):
    """As Compose itself validates and resolves it."""
    require("docker-compose")
    words = ["env", *(f"{name}={value}" for name, value in variables.items()), "docker-compose", "--profile=client"]
    done = subprocess.run([*words, "-f", DEPLOY / "compose.yaml", "config"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)


def prepare_service(host, compose, name):
    service = compose["services"][name]
    assert service["network_mode"] == "host"
    for secret in service["secrets"]:
        with open(compose["secrets"][secret["source"]]["file"]) as file:
            host.write(f"/run/secrets/{secret['source']}", file.read())
    for volume in service.get("volumes", []):
        host.mount(volume["source"], volume["target"])
    host.environment |= service.get("environment", {}) | IMPATIENT
    return service.get("entrypoint") or service["command"]


def test_compose_cluster_refuses_strangers_and_outlasts_a_worker_cut_off(tmp_path, tls, runs):
    compose = read_compose(UBDASK_USER="0:0", UBDASK_TLS=tls, UBDASK_RUNS=runs, UBDASK_HEAD="head", UBDASK_WORKERS=1)
    with network(tmp_path, "head", "one", "two", "laptop") as (head, one, two, laptop):
        head.start(*prepare_service(head, compose, "scheduler"))
        wait_for_workers(head, 0)
        for host in (one, two):
            host.start(*prepare_service(host, compose, "worker"))
        wait_for_workers(head, 2)
        common.assert_only_tls_beyond_loopback([head, one, two], tls, ports=5)

        other = common.make_certificates(tmp_path / "other")
        strangers = [
            ["--scheduler=tls://head:8786"],
            ["--scheduler=head:8786"],
            ["--scheduler=tls://head:8786", *tls_flags(other)],
            ["--scheduler=tls://head:8786", tls_flags(tls)[0], *tls_flags(other)[1:]],
        ]
        for attempt in [laptop.start("ubdask", "list", *flags, stderr=subprocess.PIPE) for flags in strangers]:
            message = attempt.communicate()[1]
            assert attempt.returncode == 2 and len(message.splitlines()) == 1, message
            assert "--tls-cert" in message

        store, release = runs / "run.zarr", runs / "release"
        words = [*prepare_service(laptop, compose, "client"), *common.submission(laptop, release, store)]
        client = laptop.start(*words, stdout=subprocess.PIPE)
        common.wait_for_samples(store)
        two.cut_off()
        release.touch()
        wait_for_workers(head, 1)
        assert_same_answer(json.loads(client.communicate()[0]))


def test_compose_scheduler_is_on_loopback_unless_a_head_is_named(tls, runs):
    compose = read_compose(UBDASK_USER="0:0", UBDASK_TLS=tls, UBDASK_RUNS=runs)
    assert "--host=tls://127.0.0.1:8786" in compose["services"]["scheduler"]["command"]


def start_pod(host, pod, tls, runs):
    (container,) = pod["containers"]
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    for mount in container["volumeMounts"]:
        if secret := volumes[mount["name"]].get("secret"):
            assert not secret["defaultMode"] & 0o007
            for item in secret["items"]:
                host.write(f"{mount['mountPath']}/{item['path']}", (tls / item["key"]).read_text())
        else:
            host.mount(runs, mount["mountPath"])
    host.environment |= {variable["name"]: variable["value"] for variable in container.get("env", [])} | IMPATIENT
    host.start(*(word.replace("$(DASK_WORKER_NAME)", host.name) for word in container["args"]))
    return container


def test_kubernetes_cluster_finishes_a_detached_run_whose_driver_is_cut_off(tmp_path, tls, runs):
    _, cluster = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    service = f"{cluster['metadata']['name']}-scheduler"  # as the operator names it
    with network(tmp_path, service, "one", "two", "laptop") as (head, one, two, laptop):
        probe = start_pod(head, cluster["spec"]["scheduler"]["spec"], tls, runs)["readinessProbe"]["exec"]["command"]
        wait_for_workers(head, 0)
        for host in (one, two):
            start_pod(host, cluster["spec"]["worker"]["spec"], tls, runs)
        wait_for_workers(head, 2)
        assert [host.run(*probe, check=False).returncode for host in (head, one)] == [0, 1]
        common.assert_only_tls_beyond_loopback([head, one, two], tls, ports=5)

        laptop.mount(runs, "/srv/runs")
        words = common.submission(laptop, "/srv/runs/release", "/srv/runs/run.zarr")
        laptop.run("ubdask", *words, "--detach", f"--scheduler=tls://{service}:8786", *tls_flags(tls))
        laptop.cut_off()
        common.wait_for_samples(runs / "run.zarr")
        # It still sees the store, as a host that loses one of its two networks would.
        driver = {"one": one, "two": two}[StoreReader(runs / "run.zarr").lease["host"]]
        driver.cut_off()
        (runs / "release").touch()
        wait_for_workers(head, 1)
        assert_same_answer(common.wait_for_end(runs / "run.zarr"))
