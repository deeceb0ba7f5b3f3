from .fitting import fit as fit
from .observation.reporting import Reporting as Reporting
from .result import Fit as Fit
from .storage import load_fit as load_fit
from .uncertainty.nuts import nuts as nuts
