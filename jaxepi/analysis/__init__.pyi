from .equilibrium import Equilibria as Equilibria
from .equilibrium import Equilibrium as Equilibrium
from .equilibrium import equilibria as equilibria
