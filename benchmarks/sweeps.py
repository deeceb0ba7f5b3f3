"""Sweeps beside their peers: the main workloads, other models, float32, and 1e2 to 1e7 members."""

import dataclasses
import tempfile
from pathlib import Path

import numba_peer
import numpy as np

import jaxepi as je
from jaxepi.bench.methods import with_scipy
from jaxepi.bench.timing import BEST, PLAIN, Row, compare, diffrax_peers
from jaxepi.bench.workloads import Workload, core_workloads

MEMBERS = 65_536
NUMBA, SCIPY = "parallel Numba", "SciPy loop"
CORE = core_workloads()


def workloads() -> list[Row]:
    rows = []
    for key, work in CORE.items():
        peers = diffrax_peers(work)
        if key == "A":
            peers[NUMBA] = numba_peer.final_states
        if key != "C":
            peers[SCIPY] = with_scipy(work)
        rows += compare(work, MEMBERS, peers, {SCIPY: 512})
    for work in (CORE["A"], CORE["B"]):
        single = dataclasses.replace(work, name=f"{work.name}, float32", dtype="float32")
        rows += compare(single, MEMBERS, diffrax_peers(single))
    return rows


def other_workloads() -> list[Workload]:
    base = CORE["A"]
    with tempfile.TemporaryDirectory() as folder:
        je.save_model(base.model, base.init, Path(folder) / "seirs.toml")
        from_file, _ = je.load_model(Path(folder) / "seirs.toml")
    lockdown = base.model.replace(beta=je.Steps([30, 90], [0.6, 0.2, 0.4]))
    cities = je.models.scenario("madrigal-5.3.2")
    ages = np.arange(16)
    contacts = 0.02 + 0.3 * np.exp(-np.abs(ages[:, None] - ages) / 1.5)
    return [
        dataclasses.replace(base, name="seirs from a model file", model=from_file),
        Workload(
            "seirs with a lockdown",
            lockdown,
            base.init,
            {"beta.values[0]": (0.2, 1), "beta.times[0]": (10, 50), "gamma": (0.05, 0.2)},
            base.ts,
        ),
        Workload(
            "two_city_screening",
            cities.model,
            cities.init,
            {"beta": (0.5, 2), "alpha": (0.5, 2), "theta_entry": (0, 1), "theta_exit": (0, 1)},
            np.array([0.0, cities.until]),
        ),
        dataclasses.replace(
            base,
            name="seirs in 16 age groups",
            model=je.stratify(base.model, contacts),
            by_hand=None,
        ),
    ]


def models() -> list[Row]:
    rows = []
    for work in other_workloads():
        for members in (1000, 8192 if work.model.groups else MEMBERS):
            rows += compare(work, members, diffrax_peers(work))
    return rows


def sizes() -> list[Row]:
    work = CORE["A"]
    peers = diffrax_peers(work) | {NUMBA: numba_peer.final_states}
    rows = []
    # Beyond these, Diffrax takes minutes, and in one call gigabytes.
    most = {PLAIN: 10**5, BEST: 10**6}
    for members in (10**power for power in range(2, 8)):
        able = {name: peer for name, peer in peers.items() if members <= most.get(name, members)}
        rows += compare(work, members, able)
    return rows
