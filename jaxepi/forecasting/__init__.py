"""The forecaster: forecasts of counts from a compartmental model, and their scores on the past.

`defaults.py` holds every number. The parts are these.

- Level and drift: a slow random walk; and an AR(1) process whose steps have a part that all
  regions share. The number infected takes small jumps too, and a few cases are imported. If the
  model has a `RandomWalk`, its own step is not used.
- Season: the smoothed drift at the same date in earlier years, 70% of it pooled over regions. It
  is shrunk by n / (n + 1) after n years, and is 0 in the first.
- Reports: log(count) has the variance a + b / mean, read from each region's third differences.
  Daily counts get weekday factors from recent weeks. If the latest count is missing, the forecast
  is wider, with a warning.
- Filter: one forward pass of an extended Kalman filter, with Jacobians by autodiff, over the last
  8 years at most. Its covariance is diagonal plus rank 3, so the cost is linear in regions and in
  time.
- Settings: 3 hypotheses, by 3 sizes of own drift, by 3 of shared drift. Recent likelihood weighs
  the sizes.
- Hypotheses: they differ in how far a wave uses up the susceptible, how long drift lasts, and
  whether the season returns. They keep equal weights, because the best fit one step ahead is often
  a poor forecaster.
- First year: until the counts span a year, two of the hypotheses allow that the wave may be far
  larger than it has been, which widens the upper quantiles.
- Paths: each draws a setting, a state, future drift and counting noise, with the tails of
  Student's t.
- Backtests: with vintages, a forecast's date is that of the last one before the next period ended.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
