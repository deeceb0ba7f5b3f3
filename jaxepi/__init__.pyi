from .core.errors import InputError as InputError
from .core.errors import JaxepiError as JaxepiError
from .core.errors import JaxepiWarning as JaxepiWarning
from .core.errors import SolveError as SolveError

__version__: str
