"""The search for a plan: the control problem as a nonlinear programme, and its solver.

The unknowns are the schedules' levels.

1. A scan and a local search find the best constant controls.
2. Optax's Adam descends from that plan and from random ones, all in one batch. Gradients pass
   through an adaptive solve in forward mode. A cap applies to the peak within each interval, so
   nothing slips between grid points.
3. SciPy's SLSQP refines up to three distinct results, aiming one part in a million inside each
   limit.
4. A separate Diffrax solve at `rtol=1e-10` gives every reported figure, for every draw. If it
   disagrees with the search, the search is repeated more finely, and in the end is an error.

Time grows with controls × pieces × draws. A quantile of the cost is always one draw's own value,
so `quantile=1` is the worst draw.
"""
