"""Makes each peer's environment, and runs the peer in it."""

import json
import os
import subprocess
import venv
from pathlib import Path

import click

from benchmarks.cases import ROOT

ENVIRONMENTS = {
    "particles": ["particles==0.4", "numpy<2"],
    "blackjax": ["blackjax==1.7.1"],
    "tinyda": ["tinyda==0.9.21", "ray", "matplotlib<3.10"],
    "nested": ["dynesty==3.1.0", "nautilus-sampler==1.0.6", "petab", "libroadrunner"],
    "pocomc": ["pocomc==1.2.6", "torch==2.13.0", "petab", "libroadrunner"],
    "pyvbmc": ["pyvbmc==1.5.0"],
}
# Each peer's environment and module.
PEERS = {
    "particles": ("particles", "with_particles"),
    "BlackJAX SMC": ("blackjax", "with_blackjax"),
    "BlackJAX NUTS": ("blackjax", "with_nuts"),
    "tinyDA": ("tinyda", "with_tinyda"),
    "nested": ("nested", "with_nested"),
    "NUTS with θ": ("blackjax", "with_theta"),
    "tinyDA with θ": ("tinyda", "with_theta"),
    "nautilus with θ": ("nested", "with_theta"),
    "nautilus on PEtab": ("nested", "on_petab"),
    "pocoMC on PEtab": ("pocomc", "on_petab"),
    "PyVBMC": ("pyvbmc", "for_dear"),
    "ES-MDA": ("pyvbmc", "for_dear"),
}
_FOR_THE_PROBLEMS = ["charset-normalizer", "distributed", "scikit-fem"]
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}

folder_option = click.option(
    "--peers",
    "folder",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    default=ROOT / ".venv-peers",
    help="Where the peers are installed, and their figures kept.",
)


def run_peer(name: str, folder: Path, *words: object) -> dict:
    environment, module = PEERS[name]
    home = folder / f".venv-{environment}"
    if not (home / "ready").exists():
        venv.create(home, with_pip=True)
        wanted = ENVIRONMENTS[environment] + _FOR_THE_PROBLEMS
        subprocess.run([home / "bin" / "pip", "install", "--quiet", *wanted], check=True)
        (home / "ready").touch()
    command = [home / "bin" / "python", "-m", f"benchmarks.peers.{module}", *map(str, words)]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | _ONE_THREAD, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])
