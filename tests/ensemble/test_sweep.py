import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.models import SEIRS, SIR, SIRVital
from tests.ensemble.workload import INIT, SPAN, members

MODEL = SEIRS()
EVERYTHING = ["final", "peak", "peak_time", "trajectory", "cumulative", "integral", "r0"]


def scipy_seirs(beta, sigma, gamma, omega, seed=0.001):
    """The state, the count of infections and the integral of I, with the peaks of I as events."""

    def field(t, y):
        s, e, i, r = y[:4]
        new = beta * s * i / (0.999 + seed)
        return [
            omega * r - new,
            new - sigma * e,
            sigma * e - gamma * i,
            gamma * i - omega * r,
            new,
            i,
        ]

    start = [0.999, 0, seed, 0, 0, 0]
    options = {
        "rtol": 1e-12,
        "atol": 1e-15,
        "dense_output": True,
        "events": lambda t, y: field(t, y)[2],
    }
    return solve_ivp(field, SPAN, start, "LSODA" if sigma > 99 else "DOP853", **options)


@pytest.mark.parametrize("engine", ["lanes", "diffrax"])
def test_every_output_against_scipy(engine):
    vary, ts = members(6) | {"I": np.geomspace(1e-6, 1e-2, 6)}, np.arange(0, 201, 20.0)
    results = je.sweep(MODEL, INIT, ts, vary, EVERYTHING, rtol=1e-8, engine=engine)
    assert results["trajectory"].dims == ("member", "time", "compartment")
    assert results["ok"].all()
    np.testing.assert_allclose(results["r0"], vary["beta"] / vary["gamma"])
    for i in range(6):
        found, exact = results.isel(member=i), scipy_seirs(*(v[i] for v in vary.values()))
        assert found["I"] == vary["I"][i]
        np.testing.assert_allclose(found["trajectory"], exact.sol(ts)[:4].T, rtol=2e-6, atol=1e-12)
        np.testing.assert_array_equal(found["final"], found["trajectory"][-1])
        totals = found["cumulative"].sel(flow="infection"), found["integral"].sel(compartment="I")
        np.testing.assert_allclose(totals, exact.y[4:, -1], rtol=1e-6)
        times = [*exact.t_events[0], 200]
        heights = exact.sol(times)[2]
        assert found["peak"].sel(compartment="I") == pytest.approx(heights.max(), rel=1e-6)
        assert found["peak_time"].sel(compartment="I") == pytest.approx(
            times[heights.argmax()], abs=2e-3
        )


def test_chunks_and_order_change_nothing():
    vary = members(10_001)
    whole = je.sweep(MODEL, INIT, SPAN, vary, chunk_size=10_001)
    xr.testing.assert_identical(je.sweep(MODEL, INIT, SPAN, vary, chunk_size=777), whole)
    backwards = je.sweep(MODEL, INIT, SPAN, pd.DataFrame(vary)[::-1])
    np.testing.assert_array_equal(backwards["final"][::-1], whole["final"])
    for count in (0, 1):
        few = je.sweep(MODEL, INIT, SPAN, {name: v[:count] for name, v in vary.items()})
        xr.testing.assert_identical(few, whole.isel(member=slice(count)))


def test_results_share_nothing_with_those_of_a_later_sweep():
    first = je.sweep(MODEL, INIT, SPAN, members(3))
    kept = first.copy(deep=True)
    first["final"].attrs["units"], first["compartment"].attrs["note"] = "people", "mine"
    first["final"][:], first.attrs["note"] = 0, "mine"
    xr.testing.assert_identical(je.sweep(MODEL, INIT, SPAN, members(3)), kept)
    assert not first["final"].any()


def test_bad_members_harm_no_other():
    clean, vary = members(200), members(200)
    vary["sigma"][3], vary["beta"][70], vary["gamma"][71] = 1e6, np.nan, -1
    with pytest.warns(je.JaxepiWarning, match="2 of 200 members failed.*out of range"):
        results = je.sweep(MODEL, INIT, SPAN, vary)
    assert np.flatnonzero(~results["ok"]).tolist() == [70, 71]
    assert np.isnan(results["final"][70:72]).all()
    stiff = scipy_seirs(*(v[3] for v in vary.values())).y[:4, -1]
    np.testing.assert_allclose(results["final"][3], stiff, rtol=1e-4)
    assert np.abs(results["final"][3] - stiff).max() < 2e-7
    others = {"member": np.setdiff1d(np.arange(200), [3, 70, 71])}
    xr.testing.assert_identical(results[others], je.sweep(MODEL, INIT, SPAN, clean)[others])


def test_a_stiff_lane_gives_up_early():
    from jaxepi.core.inputs import initial_state
    from jaxepi.solve.batched.tile import solve_tile

    y0, sigmas = initial_state(MODEL, INIT), np.array([0.2, 1e6, np.nan])
    run = jax.jit(lambda s: solve_tile(MODEL, y0, np.array(SPAN), {"sigma": s}, rtol=1e-6))(sigmas)
    assert run.status.tolist() == [0, 1, 2]
    assert run.steps.max() < 2200


def test_gradients_of_built_in_and_own_outputs():
    vary = members(3)
    own = {"burden": lambda m: m.integral("I") * m.model.beta, "curve": lambda m: m["I"]}
    results = je.sweep(
        MODEL, INIT, SPAN, vary, ["final", "r0", own], gradients=["beta", "I"], rtol=1e-9
    )
    assert results["curve_gradient"].dims == ("member", "time", "wrt")
    np.testing.assert_allclose(results["r0_gradient"].sel(wrt="beta"), 1 / vary["gamma"])
    for i in range(3):
        point = np.array([*(v[i] for v in vary.values()), 0.001])

        def outputs(p):
            end = scipy_seirs(*p).y[:, -1]
            return np.array([*end[:4], end[5] * p[0]])

        for name, step in (("beta", 1e-5 * np.eye(5)[0]), ("I", 1e-7 * np.eye(5)[4])):
            found = results.isel(member=i).sel(wrt=name)
            expected = (outputs(point + step) - outputs(point - step)) / (2 * step.sum())
            np.testing.assert_allclose(
                [*found["final_gradient"], found["burden_gradient"]], expected, rtol=2e-4, atol=1e-6
            )


@pytest.mark.slow
def test_float32():
    vary = members(100)
    single = je.sweep(MODEL, INIT, SPAN, vary, ["final", "r0"], dtype="float32")
    assert single["final"].dtype == single["r0"].dtype == np.float32
    np.testing.assert_allclose(
        single["final"], je.sweep(MODEL, INIT, SPAN, vary)["final"], atol=2e-5
    )
    with pytest.raises(je.InputError, match="precision of float32"):
        je.sweep(MODEL, INIT, SPAN, vary, dtype="float32", rtol=1e-8)


def test_groups_keep_their_labels():
    model = je.stratify(
        SIR(beta=0.3, gamma=0.2), [[1, 0.5], [0.1, 2]], labels=["a", "b"], name="age"
    )
    init, total = {"S": [900, 100], "I[a]": 1}, {"all": lambda m: m.peak("I", total=True).value}
    results = je.sweep(
        model, init, SPAN, {"gamma[b]": [0.2, 0.6], "I[b]": 3}, ["final", "peak", total]
    )
    assert results["final"].dims == ("member", "compartment", "age")
    exact = je.simulate(model.replace(gamma=[0.2, 0.6]), init | {"I[b]": 3}, SPAN)
    found = results.isel(member=1)
    np.testing.assert_allclose(
        found["final"].sel(compartment="R", age="b"), exact["R[b]"][-1], rtol=1e-5
    )
    np.testing.assert_allclose(found["peak"].sel(compartment="I"), exact.peak("I").value, rtol=1e-5)
    np.testing.assert_allclose(found["all"], exact.peak("I", total=True).value, rtol=1e-5)


def test_switch_times_out_of_order_are_flagged():
    model = SIR(beta=je.Steps([10, 20], [1, 0.1, 1]))
    with pytest.warns(je.JaxepiWarning, match="1 of 2"):
        results = je.sweep(model, {"S": 99, "I": 1}, SPAN, {"beta.times[0]": [5, 25]})
    assert results["ok"].values.tolist() == [True, False]


def test_r0_warns_if_any_member_has_rates_that_change():
    model = SIR(beta=je.Seasonal(1.0, 0.0))
    with pytest.warns(je.JaxepiWarning, match="held at their values at t = 5"):
        je.sweep(model, INIT, [5, 9], {"beta.amplitude": []}, "r0")


@pytest.mark.slow
def test_stability_over_a_grid():
    grid = je.Grid({"beta": [0.2, 0.9, 2], "mu": [0.01, 0.1]})
    results = je.to_grid(je.sweep(SIRVital(gamma=0.4), {"S": 99, "I": 1}, SPAN, grid, "stability"))
    beta, mu = results["beta"], results["mu"]
    np.testing.assert_allclose(results["disease_free_growth"], np.maximum(beta - 0.4 - mu, -mu))
    # The endemic state is a focus whose real part is -mu R0 / 2.
    np.testing.assert_allclose(
        results["endemic_growth"][1:], (-beta * mu / (0.4 + mu) / 2)[1:], rtol=1e-6
    )
    assert np.isnan(results["endemic_growth"][0]).all()


def test_a_model_that_one_kernel_cannot_hold_still_runs():
    class Sorted(je.Model):
        k: float = 1.0
        compartments = ("S", "I")
        infected = ("I",)

        def flows(self, t, y):
            rates = jax.numpy.linalg.solve(
                2 * np.eye(2), jax.numpy.sort(jax.numpy.stack([self.k, 9.0]))
            )
            return [je.Flow("out", "I", "S", rates[0] * y.I)]

    results = je.sweep(Sorted(), {"I": 1}, [0, 1], {"k": [1, 2]})
    np.testing.assert_allclose(results["final"][:, 1], np.exp([-0.5, -1]), rtol=1e-6)


def test_too_large_for_memory_is_refused_with_its_size():
    grid = je.Grid({"beta": np.linspace(0.1, 1, 10**5), "gamma": np.linspace(0.1, 1, 10**5)})
    with pytest.raises(je.InputError, match=r"490\.0 GB.*--out DIR\.zarr"):
        je.sweep(MODEL, INIT, SPAN, grid)


def test_chunks_too_large_for_memory_are_refused(tmp_path):
    grid = je.Grid({"beta": np.linspace(0.1, 1, 10**5), "gamma": np.linspace(0.1, 1, 10**5)})
    with pytest.raises(je.InputError, match="smaller chunk_size"):
        je.sweep(MODEL, INIT, SPAN, grid, out=tmp_path / "a.zarr", chunk_size=10**10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"bta": [1]}}, "Did you mean 'beta'"),
        ({"vary": {}}, "Say what to vary"),
        ({"vary": {"beta": [1, 2], "gamma": [1, 2, 3]}}, r"je\.Grid"),
        ({"vary": {"beta": np.ones((2, 2))}}, "one flat list"),
        ({"vary": je.Grid({"beta": [-1, 1]})}, "at least 0"),
        ({"outputs": ["peaks"]}, "Did you mean 'peak'"),
        ({"outputs": []}, "at least one"),
        ({"outputs": [len]}, "name of its own"),
        ({"outputs": {"ok": len}}, "is taken"),
        ({"outputs": {"x": lambda m: m.peak("J")}}, "Unknown compartment"),
        ({"outputs": {"x": lambda m: m.final}}, "number or an array"),
        ({"engine": "difrax"}, "Did you mean 'diffrax'"),
        ({"dtype": "int32"}, "float32 or float64"),
        ({"chunk_size": 0}, "whole number"),
        ({"gradients": ["sgima"]}, "Did you mean 'sigma'"),
        ({"devices": []}, "local_devices"),
        ({"model": MODEL.replace(beta=je.Steps([1], [1, 2]))}, r"beta\.values\[0\]"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.sweep(**{"model": MODEL, "init": INIT, "ts": SPAN, "vary": {"beta": [1]}} | arguments)
