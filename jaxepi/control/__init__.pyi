from .optimum import optimize as optimize
from .plan import InfeasibleError as InfeasibleError
from .plan import Plan as Plan
from .rank.kalman import Controllability as Controllability
from .rank.kalman import controllability as controllability
from .scenarios import Comparison as Comparison
from .scenarios import compare as compare
