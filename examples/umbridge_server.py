"""A UM-Bridge server for a cooling fin: T'' = m² T on [0, 1], with T(0) given and an insulated tip.

    python examples/umbridge_server.py &
    ubdask submit examples/umbridge.toml

The unknowns are ln m and T(0). Nothing here imports ubdask: the server could be in any language.
"""

import argparse
import functools
import math

import numpy as np
import umbridge
from aiohttp import web
from scipy.linalg.lapack import dptsv


def temperatures(log_m, base, cells, x):
    """Second-order finite differences. The unknown nodes are 1 to `cells`, and the tip has half a cell."""
    diagonal = np.full(cells, 2 + (math.exp(log_m) / cells) ** 2)
    diagonal[-1] /= 2
    load = np.zeros(cells)
    load[0] = base
    inner = dptsv(diagonal, np.full(cells - 1, -1.0), load)[2]
    return np.interp(x, np.arange(cells + 1) / cells, np.append(base, inner))


class Fin(umbridge.Model):
    """The config gives the number of `cells` and the sensors' positions `x`."""

    def __init__(self):
        super().__init__("fin")

    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [len(config["x"])]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        return [temperatures(*parameters[0], config["cells"], config["x"]).tolist()]


def serve(models, port, host="127.0.0.1", max_workers=1):
    # serve_models takes no host and listens on every interface, with no authentication.
    web.run_app = functools.partial(web.run_app, host=host)
    umbridge.serve_models(models, port, max_workers)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Serve the cooling fin over UM-Bridge.")
    parser.add_argument("--port", type=int, default=4242)
    parser.add_argument("--host", default="127.0.0.1", help="the interface to listen on (default: this machine only)")
    arguments = parser.parse_args()
    serve([Fin()], arguments.port, arguments.host)
