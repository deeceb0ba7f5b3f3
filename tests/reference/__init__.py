"""Known results that share no code with jaxepi.

`computed.json` holds, for each scenario, results from SciPy and SymPy. `generate.py` writes it from
the equations in `equations.py`.
"""

import json
from pathlib import Path

COMPUTED = json.loads((Path(__file__).parent / "computed.json").read_text())


def _sicar(mu, beta, sigma, eta, theta, omega, pi, f, g):
    sick = omega + mu + pi
    routes = (
        beta * (1 - f) / sick + sigma * f / (mu + theta) + beta * f * theta / ((mu + theta) * sick)
    )
    return (1 - g) * eta / (eta + mu) * routes


def _becodis(beta_I, beta_H, beta_D, delta, gamma, alpha, lam, theta, mu, tau):
    routes = beta_I + gamma * (beta_H + beta_D * lam / theta) / (mu + lam + alpha)
    return delta / ((mu + delta + tau) * (mu + gamma)) * routes


def _sirp(b, mu, beta1, beta2, gamma, k1, k2, sigma, eta, mu_p):
    return b / (mu * (mu + gamma + sigma)) * (beta1 / k1 + beta2 * eta / (mu_p * k2))


def _screening(c, d, beta, alpha, gamma, theta_entry, theta_exit, **_):
    caught = theta_entry + (1 - theta_entry) * theta_exit
    return (beta + (1 - theta_entry) * (1 - theta_exit) * alpha * gamma) / (c + d + alpha * caught)


def _vaccination(beta, gamma, mu, phi1, phi2):
    return beta / (gamma + mu) * mu * (1 - phi1) / (mu + phi2)


def _local(beta, c, d, **_):
    return beta / (c + d)


# Each takes the model's parameters by name, as numbers, arrays or symbols.
R0_FORMULAS = {
    "sir": lambda beta, gamma: beta / gamma,
    "sir_vital": lambda beta, gamma, mu: beta / (gamma + mu),
    "sir_vaccination": _vaccination,
    "sirs": lambda beta, gamma, mu: beta / gamma,
    "seirs": lambda beta, gamma, sigma, omega: beta / gamma,
    "becodis": _becodis,
    "sirp": _sirp,
    "sicar": _sicar,
    "sis": _local,
    "two_city_susceptible_travel": _local,
    "two_city_one_way": _local,
    "two_city": lambda beta, alpha, gamma, c, d, **_: (beta + alpha * gamma) / (c + d),
    "two_city_screening": _screening,
}
