"""Against a server that behaves as the C++ one and its load balancer do, on loopback."""

import contextlib
import http.client
import itertools
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support.commands import invoke
from ubdask.errors import InputError, SolverError, UbdaskError
from ubdask.problem.problem import checked
from ubdask.solvers.umbridge import UMBridgeModel

FACTS = {"protocolVersion": 1.0, "models": ["m"], "support": {"Evaluate": True}, "inputSizes": [1], "outputSizes": [1]}
THETA, SECRET = {"precision": 1.0}, "s3cr3t/t0ken"


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("ubdask.problem.calls.outages._FIRST_PAUSE", 0.0)


@contextlib.contextmanager
def serving(fault=lambda u, headers: None, token=None, adjoint=lambda: None):
    """Gives u back, or a 500 with what `fault` returns as its cause. Headers and body are sent apart."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            request = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
            cause = fault(request["input"][0][0], self.headers) if "input" in request else None
            cause = cause or (adjoint() if "sens" in request else None)
            body = b"" if cause else json.dumps({"output": request["input"]} if "input" in request else FACTS).encode()
            allowed = token is None or self.headers["Authorization"] == f"Bearer {token}"
            self.send_response(401 if not allowed else 500 if cause else 200)
            self.send_header("Content-Length", len(body))
            if cause:
                self.send_header("EXCEPTION_WHAT", cause)
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def solver_of(url, on_failure="reject", **more):
    problem = ubdask.Problem(UMBridgeModel(url, retries=2), stats.norm(), [0.0], on_failure=on_failure, **more)
    return lambda *points: checked(problem).solver(np.array(points, dtype=float)[:, None], 0, THETA)[:, 0]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("has_solved", [True, False])
def test_an_outage_is_never_rejected(vectorized, has_solved):
    down = []
    with serving(lambda u, _: "no back end" * len(down)) as url:
        solve = solver_of(url, vectorized=vectorized)
        if has_solved:
            solve(1.0)
        down.append(True)
        with pytest.raises(UbdaskError, match=r"solver itself is out of order.*no back end") as caught:
            solve(2.0, 3.0)
    assert not isinstance(caught.value, SolverError)


@pytest.mark.parametrize("lasts", range(1, 9))
def test_a_short_outage_is_waited_out(lasts):
    requests = itertools.count()
    with serving(lambda u, _: "no back end" if 1 <= next(requests) <= lasts else None) as url:
        assert solver_of(url)(1, 2, 3).tolist() == [1, 2, 3]


@pytest.mark.parametrize("back_ends", [2, 3])
def test_a_balancer_with_one_dead_back_end_has_only_true_failures_rejected(back_ends):
    turns = itertools.cycle(range(back_ends))
    with serving(lambda u, _: "no back end" if next(turns) == 1 else "diverged" if u < 0 else None) as url:
        solve = solver_of(url, vectorized=False)
        assert solve(1, 2, 3, 4).tolist() == [1, 2, 3, 4]
        assert np.array_equal(solve(-1, 5), [np.nan, 5], equal_nan=True)


def test_the_balancers_own_word_for_a_lost_back_end_is_believed():
    lost = "POST Evaluate failed with error type 'Connection'"
    with serving(lambda u, _: lost if u < 0 else None) as url, pytest.raises(UbdaskError, match="is unavailable"):
        solver_of(url)(1, -1)


@pytest.mark.parametrize("kind", ["InvalidOutput", "InvalidInput"])
def test_an_error_of_the_protocol_that_a_balancer_passes_on_is_never_rejected(kind):
    cause = f"Model server returned error of type {kind}, message: Vector 0 has the wrong length"
    with (
        serving(lambda u, _: cause if u < 0 else None) as url,
        pytest.raises(InputError, match=f"{kind}.*wrong length"),
    ):
        solver_of(url)(1, -1)


def pullback_of(url, monkeypatch):
    monkeypatch.setitem(FACTS, "support", {"Evaluate": True, "Gradient": True})
    return UMBridgeModel(url, retries=2).vjp([2.0], 0)[1]


def test_an_adjoints_exception_is_blamed_on_the_adjoint(monkeypatch):
    message = r"Gradient of .* raised an exception at .*u = \[2.0\].*singular adjoint.*gradient=False"
    with serving(adjoint=lambda: "singular adjoint") as url, pytest.raises(SolverError, match=message):
        pullback_of(url, monkeypatch)(np.ones(1))


@pytest.mark.parametrize("lasts", [1, 2, 3, 6, 1000])
def test_an_outage_between_a_solve_and_its_adjoint_is_an_outage(monkeypatch, lasts):
    requests = itertools.count()
    with serving(lambda u, _: "no back end" if 1 <= next(requests) <= lasts else None) as url:
        pullback = pullback_of(url, monkeypatch)
        if lasts < 1000:
            assert pullback(np.ones(1)) == [2.0]
        else:
            with pytest.raises(UbdaskError, match="is unavailable"):
                pullback(np.ones(1))


def test_a_failing_point_is_rejected_even_if_it_is_a_workers_first():
    with serving(lambda u, _: "diverged" if u < 1 else None) as url:
        assert np.isnan(solver_of(url)(-1)).all()


def test_the_cause_in_the_header_is_shown():
    message = r"(?s)u = \[-1.0\].*matrix is singular"
    with (
        serving(lambda u, _: "matrix is singular" if u < 0 else None) as url,
        pytest.raises(SolverError, match=message),
    ):
        solver_of(url, "raise")(1, -1)


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="connections are not reused on this system")
def test_a_reused_connection_acknowledges_at_once(monkeypatch):
    """Otherwise the server holds each reply's body back for 40 ms."""
    option, seen = (socket.IPPROTO_TCP, socket.TCP_QUICKACK), []

    class Watched(http.client.HTTPConnection):
        def request(self, *arguments):
            super().request(*arguments)
            self.sock.setsockopt(*option, 0)  # as the kernel does on a connection in use

        def getresponse(self):
            seen.append((self.sock.getsockname(), self.sock.getsockopt(*option)))
            return super().getresponse()

    monkeypatch.setattr(http.client, "HTTPConnection", Watched)
    with serving() as url:
        assert UMBridgeModel(url)([2.0], 0)[0] == 2.0
    assert len(seen) > 1 and set(seen) == {(seen[0][0], 1)}


def test_a_token_is_sent_and_reaches_no_store_or_message(monkeypatch, caplog):
    monkeypatch.setenv("MODEL_TOKEN", SECRET)
    Path("y.csv").write_text("y\n0.5\n")
    with serving(lambda u, headers: f"bad request: {headers['Authorization']}", token=SECRET) as url:
        with pytest.raises(InputError, match=r"refuses access .* may need a token"):
            UMBridgeModel(url)
        file = f'data = "y.csv"\ntheta = 1\n[prior]\ndistribution = "norm"\n[umbridge]\nurl = "{url}"\n'
        Path("run.toml").write_text(file + 'token_variable = "MODEL_TOKEN"')
        failed = invoke("submit", "run.toml", "--workers", 0, "--store", "a.zarr")
    stored = "".join(path.read_text() for path in Path("a.zarr").rglob("zarr.json"))
    assert "Bearer [token]" in failed.stderr and "Bearer [token]" in stored
    Path("run.toml").write_text(file + f'token = "{SECRET}"')
    refused = invoke("check", "run.toml")
    assert "token_variable" in refused.stderr
    with pytest.raises(InputError, match="the token must be") as caught:
        UMBridgeModel(url, token=f"{SECRET}\n")
    assert "s3cr3t" not in failed.output + stored + caplog.text + refused.output + str(caught.value)
