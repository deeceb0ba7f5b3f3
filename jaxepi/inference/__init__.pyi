from .fitting import fit as fit
from .observation.reporting import Reporting as Reporting
from .regions.inits import read_inits as read_inits
from .result import Fit as Fit
from .storage import fit_options as fit_options
from .storage import load_fit as load_fit
from .uncertainty.posterior_sampling import nuts as nuts
