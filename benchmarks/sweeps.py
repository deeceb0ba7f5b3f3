"""Sweeps beside their peers: the main workloads, other models, float32, and 1e2 to 1e7 members."""

import dataclasses

import numba_peer
import numpy as np

import jaxepi as je
from jaxepi.bench.methods import with_best_diffrax, with_scipy
from jaxepi.bench.timing import BEST, PLAIN, Row, compare, diffrax_peers
from jaxepi.bench.workloads import Workload, core_workloads, hospital, in_ages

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
        rows += compare(single, MEMBERS, {BEST: with_best_diffrax(single)})
    return rows


def other_workloads() -> list[Workload]:
    base = CORE["A"]
    lockdown = base.model.replace(beta=je.Steps([30, 90], [0.6, 0.2, 0.4]))
    cities = je.models.scenario("madrigal-5.3.2")
    return [
        hospital(),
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
        in_ages(),
    ]


def models() -> list[Row]:
    rows = []
    for work in other_workloads():
        batch = 64 if work.model.groups else 512
        for members in (1000, 8192 if work.model.groups else MEMBERS):
            rows += compare(work, members, {BEST: with_best_diffrax(work, batch)})
    return rows


def sizes() -> list[Row]:
    work = CORE["A"]
    peers = diffrax_peers(work) | {NUMBA: numba_peer.final_states}
    rows = []
    # Beyond these, the peers only repeat their time for a member, for minutes on end.
    most = {PLAIN: 10**4, BEST: 10**5, NUMBA: 10**6}
    for members in (10**power for power in range(2, 8)):
        able = {name: peer for name, peer in peers.items() if members <= most[name]}
        rows += compare(work, members, able)
    return rows
