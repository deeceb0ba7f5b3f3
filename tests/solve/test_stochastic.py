"""Random paths against closed forms, and what is refused. The long checks are in validation/."""

from pathlib import Path

import numpy as np
import pytest

import jaxepi as je
from jaxepi.core import inputs
from jaxepi.solve.stochastic import checks, jumps
from jaxepi.solve.stochastic.methods import PathStatus, as_method, explain
from jaxepi.solve.system import Totals
from tests.solve.chance_models import Queue, sampler, within_error

REACTIONS = Path(__file__).parents[1] / "fixtures" / "model-2-reactions.toml"
TS, COUNT = [0, 1, 3], 2000
USUAL = {"arrival": 2, "harvest": 0}


@pytest.fixture(scope="module", params=[("exact", None), ("binomial", 0.5)], ids=lambda p: p[0])
def queue(request):
    wanted = {"totals": Totals(("arrival",)), "extinction": True, "max_events": 20_000}
    return sampler(Queue(), *request.param, **wanted)


def test_competing_exits_are_multinomial(queue):
    paths = queue({"X": 4}, TS, COUNT, USUAL | {"arrival": 0})
    gone = -np.expm1(-0.4 * np.array(TS))[:, None]
    p = np.hstack([1 - gone, 0.75 * gone, 0.25 * gone])
    assert within_error(paths.ys[:, :3], 4 * p, 4 * p * (1 - p))
    over = gone[-1] ** 4
    assert within_error(np.isfinite(paths.extinction), over, over * (1 - over))
    assert np.array_equal(paths.extinction <= 1, paths.ys[1, 0] == 0)


def test_everybody_is_accounted_for(queue):
    ys = queue({"X": 4}, TS, COUNT, USUAL).ys
    assert np.array_equal(ys[:, :3].sum(axis=1), 4 + ys[:, 3])
    assert ys.min() == 0
    assert np.array_equal(ys, np.round(ys))
    assert within_error(ys[-1, 3], 6, 6)


def test_a_replicate_owes_nothing_to_its_neighbours_or_the_output_times(queue):
    first = queue({"X": 4}, TS, COUNT, USUAL)
    numbers = np.random.default_rng(0).permutation(COUNT)
    failing = np.where(np.arange(COUNT) % 2, -1, 2)
    second = queue({"X": 4}, [0, 2.5, 3], numbers, USUAL | {"arrival": failing})
    assert np.array_equal(first.ys[-1][:, numbers[::2]], second.ys[-1][:, ::2])


@pytest.mark.parametrize(
    ("values", "outcome"),
    [
        ({"arrival": -1}, PathStatus.NEGATIVE_RATE),
        ({"arrival": np.nan}, PathStatus.NOT_FINITE),
        ({"arrival": np.inf}, PathStatus.NOT_FINITE),
        ({"arrival": 0, "harvest": 100}, PathStatus.EMPTY_SOURCE),
    ],
)
def test_a_failed_path_holds_no_number(queue, values, outcome):
    paths = queue({"X": 4}, TS, COUNT, USUAL | values)
    assert set(paths.status) == {outcome}
    assert np.isnan(paths.ys).all()
    assert np.isnan(paths.extinction).all()


def test_every_outcome_is_explained():
    assert len({explain(outcome) for outcome in PathStatus}) == len(PathStatus)


def test_only_rates_that_change_between_events_are_integrated():
    steps, wave = je.Steps([1], [1, 2], period=3), je.Seasonal(1, 0.5)
    found = map(jumps.is_steady, (Queue(), Queue(steps), Queue(wave), je.models.SIRP()))
    assert list(found) == [True, True, False, False]


@pytest.mark.parametrize("suffix", [".toml", ".xml"])
def test_reactions_and_batches_are_stored(suffix, tmp_path):
    if suffix == ".xml":
        pytest.importorskip("libsbml")
    model, init = je.load_model(REACTIONS)
    je.save_model(model, init, tmp_path / f"copy{suffix}")
    for one in (model, je.load_model(tmp_path / f"copy{suffix}")[0]):
        assert jumps.jumps_of(one) == [((0,), {}), ((1, 2), {"single": 2})]
        assert [flow.batch for flow in one.definition.flows] == [5, 1, 1]


@pytest.mark.parametrize(
    ("model", "init", "method", "message"),
    [
        (Queue(), {"X": 0.99, "R": 0.01}, ("exact",), "X starts at 0.99.*proportions"),
        (Queue(), {"X": 1000.5}, ("exact",), "X starts at 1000.5. Round"),
        (Queue(harvest=1), {"X": 9}, ("exact",), "'death' would go on taking from X"),
        (Queue(-1), {"X": 9}, ("binomial", 1), "'arrival' starts at the rate -1"),
        (Queue(), {"X": 5e9}, ("exact",), r"about 5e\+09 events.*binomial"),
        (Queue(), {"X": 5e7}, ("exact",), r"100 exact paths would take about 5e\+09"),
        (Queue(), {"X": 9}, ("binomial", 1e-9), "billions of steps"),
        (Queue(), {"X": 9}, ("binomial", 1, {"curee": 1}), "Did you mean 'cure'"),
        (Queue(), {"X": 9}, ("binomial", 1, {"cure": "sd"}), "Unknown parameter 'sd'"),
        (Queue(), {"X": 9}, ("binomial", 1, {"cure": -1}), "noise on cure is -1"),
        (Queue(), {"X": 9}, ("binomial",), "need a length dt"),
        (Queue(), {"X": 9}, ("exact", 0.1), "takes no dt"),
        (Queue(), {"X": 9}, ("gillespie",), "Choose from: exact, binomial"),
        (None, {"single": 9}, ("binomial", 1), "'pairing' takes 2 from single"),
    ],
)
def test_refusals(model, init, method, message):
    model = model or je.load_model(REACTIONS)[0]
    with pytest.raises(je.InputError, match=message):
        checks.check(model, inputs.gathered(model, init), [0, 50], as_method(*method), paths=100)


def test_a_step_longer_than_a_stay_is_pointed_out():
    with pytest.warns(je.JaxepiWarning, match=r"mean stay in X, 2.5\..*becomes 5.78"):
        checks.check(Queue(), np.array([9.0, 0, 0]), [0, 50], as_method("binomial", 5))
