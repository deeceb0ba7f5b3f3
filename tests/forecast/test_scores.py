import itertools

import numpy as np
import pytest

from jaxepi.forecasting import flat_baseline, weighted_interval_score
from jaxepi.forecasting.scores import LEVELS, is_covered


def test_wis_matches_scoringrules():
    import scoringrules

    random = np.random.default_rng(0)
    q, y = np.sort(random.gamma(2, 50, (200, 23))), random.gamma(1, 150, 200)
    levels = np.array(LEVELS)
    expected = scoringrules.crps_quantile(y, q, levels, backend="numpy")
    np.testing.assert_allclose(weighted_interval_score(q, y), expected, rtol=1e-12)
    alpha = 2 * levels[:11]
    intervals = scoringrules.interval_score(y, q[:, :11], q[:, :11:-1], alpha, backend="numpy")
    expected = (np.abs(y - q[:, 11]) / 2 + intervals @ alpha / 2) / 11.5
    np.testing.assert_allclose(weighted_interval_score(q, y), expected, rtol=1e-12)


def test_a_band_holds_its_ends():
    q, y = np.arange(23.0), np.array([0.5, 1, 6, 16, 16.5, 21, 21.5])
    assert is_covered(q, y, 95).tolist() == [False, True, True, True, True, True, False]
    assert is_covered(q, y, 50).tolist() == [False, False, True, True, False, False, False]


@pytest.mark.parametrize("gap", [0, 1])
def test_baseline_matches_every_walk(gap):
    counts = np.round(60 + np.random.default_rng(0).normal(0, 15, 20).cumsum())
    steps = [*np.diff(counts), *-np.diff(counts)]
    found = flat_baseline([*counts, *[np.nan] * gap], 2)
    for h, quantiles in enumerate(found, 1 + gap):
        walks = np.maximum(counts[-1] + np.sum(list(itertools.product(steps, repeat=h)), 1), 0)
        assert quantiles[11] == counts[-1]
        assert np.all(np.mean(walks[:, None] <= quantiles, axis=0) > np.array(LEVELS) - 0.02)
        assert np.all(np.mean(walks[:, None] < quantiles, axis=0) < np.array(LEVELS) + 0.02)
