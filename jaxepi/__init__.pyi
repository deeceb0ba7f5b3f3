from . import models as models
from .analysis.next_generation import r0 as r0
from .core.arithmetic import ratio as ratio
from .core.errors import InputError as InputError
from .core.errors import JaxepiError as JaxepiError
from .core.errors import JaxepiWarning as JaxepiWarning
from .core.errors import SolveError as SolveError
from .core.flow import Flow as Flow
from .core.flow import State as State
from .core.model import Model as Model
from .core.model import parameter as parameter
from .core.schedules import Decay as Decay
from .core.schedules import Linear as Linear
from .core.schedules import Schedule as Schedule
from .core.schedules import Seasonal as Seasonal
from .core.schedules import Smooth as Smooth
from .core.schedules import Steps as Steps
from .core.stratify import stratify as stratify
from .core.travel import connect as connect
from .formats.files import load_model as load_model
from .formats.files import save_model as save_model
from .solve.simulate import simulate as simulate
from .solve.solution import Solution as Solution

__version__: str
