"""A case's figures for the peers: each level's bias, each peer's variance and time, and the time that they imply."""

import json
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

from benchmarks.cases import CASES, Case
from benchmarks.peers.biases import by_emulating, by_solving
from benchmarks.peers.launch import run_peer
from benchmarks.peers.model import Model
from benchmarks.peers.sweep import projected
from ubdask.arrays import Floats


def find_biases(case: Case, z: Floats) -> dict[int, list[float]]:
    first = case.draws[2]
    if case.dear:
        biases, errors = by_emulating(Model(case), z, first)
        click.echo(f"the biases' standard errors: {errors.ravel()}", err=True)
    else:
        biases = by_solving(Model(case), z, first)
    return {first + step: bias.tolist() for step, bias in enumerate(biases)}


def measure(name: str, folder: Path, wanted: Sequence[str] = ()) -> None:
    """Measures the case's peers, or those `wanted`, and saves the figures."""
    case, folder = CASES[name], folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    # A case shares its draws with its twin that has the adjoint, which is the one that can make them.
    drawn_by = f"{name}-adjoint" if f"{name}-adjoint" in CASES else name
    draws, known = folder / f"{drawn_by}.npy", folder / f"{drawn_by}-biases.json"
    if not draws.exists():
        run_peer(case.draws[1], folder, drawn_by, draws)
    if not known.exists():
        known.write_text(json.dumps(find_biases(case, np.load(draws))))
    biases = json.loads(known.read_text())
    click.echo(f"{name}: biases by level {biases}", err=True)
    path = folder / f"{name}.json"
    peers = json.loads(path.read_text())["peers"] if path.exists() else {}
    for peer in (peer for peer in case.peers if peer in (wanted or case.peers)):
        click.echo(f"{name}, {peer}:", err=True)
        peers[peer] = run_peer(peer, folder, name, draws, known)
        path.write_text(json.dumps({"biases": biases, "peers": peers}, indent=1))


def saved(name: str, folder: Path) -> dict:
    path = folder / f"{name}.json"
    figures = json.loads(path.read_text()) if path.exists() else {"peers": {}}
    if missing := [peer for peer in CASES[name].peers if peer not in figures["peers"]]:
        raise click.ClickException(f"{folder} has no figures of {missing[0]} on {name}; measure them with --only peers")
    return figures


def peer_seconds(figures: dict, peer: str, error: float) -> tuple[float, int]:
    """The time to `error` on the level where that is least, and the level."""
    found = figures["peers"][peer]
    return min(
        (projected(found["variance"], seconds, figures["biases"][level], error), int(level))
        for level, seconds in found["seconds"].items()
    )
