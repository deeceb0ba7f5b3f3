from .kalman import Controllability as Controllability
from .kalman import controllability as controllability
from .optimum import optimize as optimize
from .plan import InfeasibleError as InfeasibleError
from .plan import Plan as Plan
from .scenarios import Comparison as Comparison
from .scenarios import compare as compare
