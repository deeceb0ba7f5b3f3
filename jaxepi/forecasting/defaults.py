"""The one set of defaults. docs/forecasting.md says which data they were chosen on.

Drift is in growth per week, and each deviation is that of one week's step. Times are in weeks.
"""

from typing import NamedTuple

YEAR = 365.25 / 7

# The default model: SIRS, with a generation of four days and two months of immunity.
RATES = {"beta": 1 / 4, "gamma": 1 / 4, "mu": 1 / 60}


class Hypothesis(NamedTuple):
    """Why waves turn. The next weeks seldom follow the one that fits best, so none is preferred.

    Attributes:
        attack: the infections per person in the worst year so far. It sets the reporting share.
        season: how much of earlier years' pattern returns.
        persistence: how much of the drift is left after a week.
        novelty: a series that spans the share s < 1 of a year may not have shown how large a wave
            can be, so `attack` is multiplied by s to this power.
    """

    attack: float
    season: float
    persistence: float
    novelty: float


HYPOTHESES = (
    Hypothesis(attack=0.15, season=1.0, persistence=0.8, novelty=2),
    Hypothesis(attack=0.4, season=0.0, persistence=0.85, novelty=1),
    Hypothesis(attack=0.6, season=1.0, persistence=0.9, novelty=0),
)
# One infection in 1,000 is reported at least, so that a small outbreak uses up nobody.
LEAST_SHARE = 1e-3

# The deviations of a region's own drift and of the common drift. Every pair is tried.
OWN = (0.017, 0.05, 0.16)
COMMON = (0.015, 0.04, 0.1)
# As multiples of those: jumps in the number infected, and noise in all regions' reports at once.
SIZE = 1.0
COMMON_NOISE = 0.5
LEVEL = 0.003
# The deviations of the log size, the drift and the level before any report. Reports that come more
# often than weekly may be of a quicker outbreak, so for them the level's is in growth per period.
PRIOR = (1.0, 0.3, 0.2)

# The reports a week that come from outside: a number, and a share of the worst year's mean.
IMPORTED = (0.1, 0.001)

# An error of this many deviations is an outlier. After two, this share of its square is a jump.
OUTLIER = 2.5
JUMP = 0.5

# Evidence on the deviations fades in this time. It is tempered, as errors are not independent.
MEMORY = 20.0
TEMPER_OWN = 0.6
TEMPER_POOLED = 0.3
TEMPER_COMMON = 0.2
# The degrees of freedom of Student's t, from which paths are drawn.
TAILS = 8.0

# The season: its smoothing, the share that is taken from all regions, and how fast years fade.
SEASON_WIDTH = 1.5
SEASON_POOLED = 0.7
SEASON_MEMORY = 6 * YEAR
# The first weeks show the filter and the model settling, and teach nothing of the season.
SETTLING = 12.0
