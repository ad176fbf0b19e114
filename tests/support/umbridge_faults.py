"""A real UM-Bridge server on loopback, with the example's model and ones that misbehave. Run: PORT."""

import os
import sys
import threading
from pathlib import Path

import umbridge

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from umbridge_server import Fin, serve

# A hang that happens once ends when its point is asked for again.
ASKED_AGAIN = {}


class Moody(umbridge.Model):
    """Gives [a + level], [b, c × gain] for [a], [b, c]. Where a is negative it has the config's `fault`."""

    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [1, config.get("width", 2)]

    def supports_evaluate(self):
        return self.name != "inert"

    def supports_gradient(self):
        return True

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        if out_wrt != in_wrt:
            return [0.0] * len(parameters[in_wrt])
        return sens if in_wrt == 0 else [sens[0], sens[1] * config.get("gain", 1)]

    def __call__(self, parameters, config):
        (a,), (b, c) = parameters
        fault = config.get("fault") if a < 0 else None
        if fault and "once" in config:
            if Path(config["once"]).exists():
                ASKED_AGAIN.setdefault(config["once"], threading.Event()).set()
            fault = None if Path(config["once"]).exists() else fault
            Path(config["once"]).touch()
        if fault == "raise":
            raise ZeroDivisionError("no solution")
        if fault == "hang":
            ASKED_AGAIN.setdefault(config.get("once"), threading.Event()).wait()
            return [[-99.0], [-99.0, -99.0]]
        if fault == "die":
            os._exit(1)
        if fault == "short":
            return [[a], [b]]
        return [[float(fault) if fault else a + config["level"]], [b, c * config.get("gain", 1)]]


if __name__ == "__main__":
    serve([Fin(), Moody("moody"), Moody("inert")], int(sys.argv[1]), max_workers=8)
