"""The catalogue's differential equations, written out by hand. They take numbers or symbols.

Each gives two dicts by compartment: the slopes, and the rates of new infection.
"""


def sir_vaccination(S, I, R, *, beta, gamma, mu=0, phi1=0, phi2=0):
    n = S + I + R
    new = beta * S * I / n
    return {
        "S": (1 - phi1) * mu * n - new - (mu + phi2) * S,
        "I": new - (gamma + mu) * I,
        "R": phi1 * mu * n + phi2 * S + gamma * I - mu * R,
    }, {"I": new}


def sirs(S, I, R, *, beta, gamma, mu):
    new = beta * S * I / (S + I + R)
    return {"S": mu * R - new, "I": new - gamma * I, "R": gamma * I - mu * R}, {"I": new}


def seirs(S, E, I, R, *, beta, sigma, gamma, omega):
    new = beta * S * I / (S + E + I + R)
    return {
        "S": omega * R - new,
        "E": new - sigma * E,
        "I": sigma * E - gamma * I,
        "R": gamma * I - omega * R,
    }, {"E": new, "I": 0}


def becodis(S, E, I, H, R, D, *, beta_I, beta_H, beta_D, delta, gamma, alpha, lam, theta, mu, tau):
    new = S * (beta_I * I + beta_H * H + beta_D * D)
    return {
        "S": tau * E + mu * (E + I + H + R) + theta * D - new,
        "E": new - (mu + delta + tau) * E,
        "I": delta * E - (mu + gamma) * I,
        "H": gamma * I - (mu + lam + alpha) * H,
        "R": alpha * H - mu * R,
        "D": lam * H - theta * D,
    }, {"E": new, "I": 0, "H": 0, "D": 0}


def sirp(S, I, R, P, *, b, mu, beta1, beta2, gamma, k1, k2, sigma, eta, mu_p):
    new = beta1 * S * I / (k1 + I) + beta2 * S * P / (k2 + P)
    return {
        "S": b - new - mu * S,
        "I": new - (mu + gamma + sigma) * I,
        "R": gamma * I - mu * R,
        "P": eta * I - mu_p * P,
    }, {"I": new, "P": 0}


def sicar(S, I, C, A, R, *, mu, beta, sigma, eta, theta, omega, pi, f, g):
    n = S + I + C + A + R
    new = (1 - g) * (beta * C + sigma * A) * S / n
    return {
        "S": mu * n - new - mu * S,
        "I": new - (eta + mu) * I,
        "C": (1 - f) * eta * I + theta * A - (omega + mu + pi) * C,
        "A": f * eta * I - (mu + theta) * A,
        "R": pi * C - mu * R,
    }, {"I": new, "C": 0, "A": 0}


def sis(S, I, *, a, b, c, d, beta):
    new = beta * S * I / (S + I)
    return {"S": a - new - b * S + d * I, "I": new - (c + d) * I}, {"I": new}


def _cities(leaving, *, alpha, gamma=0, e=0, f=0, theta_entry=0, theta_exit=0, **given):
    """Two SIS cities. The infected travel from the cities in `leaving`."""
    local, slopes, new = {name: given[name] for name in ("a", "b", "c", "d", "beta")}, {}, {}
    for i, j in ("12", "21"):
        S, I, Q = (given.get(name + i, 0) for name in "SIQ")
        city, infections = sis(S, I, **local)
        going = alpha * I if i in leaving else 0
        aboard, beside = (1 - theta_exit) * given["I" + j] if j in leaving else 0, given["S" + j]
        on_the_way = alpha * gamma * beside * aboard / (beside + aboard)
        arriving = alpha * aboard + on_the_way
        slopes["S" + i] = city["S"] + f * Q + alpha * (beside - S) - on_the_way
        slopes["I" + i] = city["I"] - going + (1 - theta_entry) * arriving
        new["I" + i] = infections["I"] + (1 - theta_entry) * on_the_way
        if "Q" + i in given:
            slopes["Q" + i] = theta_exit * going + theta_entry * arriving - (e + f) * Q
            new["Q" + i] = theta_entry * on_the_way
    return slopes, new


EQUATIONS = {
    "sir": sir_vaccination,
    "sir_vital": sir_vaccination,
    "sir_vaccination": sir_vaccination,
    "sirs": sirs,
    "seirs": seirs,
    "becodis": becodis,
    "sirp": sirp,
    "sicar": sicar,
    "sis": sis,
    "two_city_susceptible_travel": lambda **given: _cities("", **given),
    "two_city_one_way": lambda **given: _cities("2", **given),
    "two_city": lambda **given: _cities("12", **given),
    "two_city_screening": lambda **given: _cities("12", **given),
}
