"""What counts as zero, as equal and as infinite.

Each is a share of a quantity's own scale, so no unit of size or time changes a result.
"""

import sys

from jaxepi.core.conserved import CANCELLED as CANCELLED

EPS = sys.float_info.epsilon
# What rounding leaves of a few hundred terms that cancel. `CANCELLED`, ten times as much, is zero.
ROUNDING = 1e-13
# What is left once the terms have themselves come from a linear solve or an iteration.
SOLVED = 1e-11
# Two ways of computing one number, such as by different eigenvalue problems, agree to this.
AGREEMENT = 1e-9
# A double root or eigenvalue keeps only half its digits, so nothing is located more finely.
RESOLUTION = 1e-7
# Two points that were each located to that are the same point.
SAME = 10 * RESOLUTION
# A step short enough to be linear, and long enough to be resolved.
NUDGE = 1e-4
# It stands for zero where a rate is needed per case, or just inside a boundary.
TRACE = 1e-30
# A state this many times its start has gone to infinity.
HUGE = 1e12
