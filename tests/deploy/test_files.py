"""The certificates, and the manifest against the operator's own schema."""

import contextlib
import ssl
import subprocess

import pytest
import yaml

from tests.deploy.common import DEPLOY, make_certificates

_OPERATOR = DEPLOY.parent / ".venv-operator"


def shake_hands(server_folder, client_folder):
    """In memory. Both ends trust the server's authority, and are as strict as Python can be."""
    ends, wires = [], (ssl.MemoryBIO(), ssl.MemoryBIO())
    for folder, role, protocol, (incoming, outgoing) in (
        (client_folder, "client", ssl.PROTOCOL_TLS_CLIENT, wires),
        (server_folder, "scheduler", ssl.PROTOCOL_TLS_SERVER, wires[::-1]),
    ):
        context = ssl.SSLContext(protocol)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        context.load_verify_locations(server_folder / "ca.pem")
        context.load_cert_chain(folder / f"{role}.pem", folder / f"{role}.key")
        ends.append(context.wrap_bio(incoming, outgoing, server_side=role == "scheduler"))
    for end in ends * 2:
        with contextlib.suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return ends[1].getpeercert()


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def script(*arguments):
    return subprocess.run([DEPLOY / "make-certificates.sh", *arguments], capture_output=True, text=True, umask=0)


def test_certificates_admit_their_own_cluster_and_no_other(tmp_path):
    ours, theirs = make_certificates(tmp_path / "a b" / "ours"), make_certificates(tmp_path / "theirs")
    assert (("commonName", "client"),) in shake_hands(ours, ours)["subject"]
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(ours, theirs)


def test_keys_are_private_and_never_overwritten(tmp_path):
    make_certificates(tmp_path / "skips-without-openssl")
    folder = tmp_path / "tls"
    assert script("tls").returncode == 0
    before = contents(folder)
    assert {name for name in before if name.endswith(".key")} == {"scheduler.key", "worker.key", "client.key"}
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir()))
    again = script("tls")
    assert again.returncode == 2 and "never overwritten" in again.stderr
    assert contents(folder) == before


@pytest.mark.parametrize("arguments", [(), ("--help",), ("tls", "0"), ("tls", "a year"), ("tls", "9999999")])
def test_bad_arguments_make_nothing(tmp_path, arguments):
    done = script(*arguments)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def forbid_unknown_fields(schema):
    """Kubernetes would drop a misspelt field, or refuse it, where JSON Schema lets it pass."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    for part in [*schema.get("properties", {}).values(), *filter(None, [schema.get("items")])]:
        forbid_unknown_fields(part)
    return schema


@pytest.mark.system
def test_the_manifest_fits_the_operators_schema():
    jsonschema = pytest.importorskip("jsonschema")
    found = list(_OPERATOR.glob("**/crds/daskcluster.yaml"))
    if not found:
        pytest.skip(f"needs `pip install --no-deps --target {_OPERATOR.name} dask-kubernetes`")
    definition = yaml.load(found[0].read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    validator = jsonschema.Draft4Validator(
        forbid_unknown_fields(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    )
    _, cluster = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    assert cluster["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert cluster["kind"] == definition["names"]["kind"]
    validator.validate(cluster["spec"])
    cluster["spec"]["worker"]["spec"]["containers"][0]["volumeMount"] = []
    assert not validator.is_valid(cluster["spec"])
