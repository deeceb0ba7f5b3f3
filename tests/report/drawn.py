"""Models whose figures are hard to get right."""

import numpy as np

import jaxepi as je

# Vaccination and waning, three courses of illness, and deaths from every compartment.
WARDS = [
    (None, "S", "Lambda"),
    ("S", "E", "force * S"),
    ("S", "V", "nu * S"),
    ("V", "S", "omega_V * V"),
    ("V", "E", "(1 - eps) * force * V"),
    ("E", "I_mild", "(1 - p) * sigma * E"),
    ("E", "I_severe", "p * sigma * E"),
    ("I_severe", "H", "eta * I_severe / (1 + (H / beds)^2 + 1e-5 * (I_mild + I_severe + H))"),
    ("I_severe", "R", "gamma2 * I_severe"),
    ("I_mild", "R", "gamma1 * I_mild"),
    ("H", "R", "gammaH * H"),
    ("H", None, "delta * H"),
    ("R", "S", "omega_R * R"),
    *((name, None, f"mu * {name}") for name in ("S", "V", "E", "I_mild", "I_severe", "H", "R")),
]
_VALUES = {"Lambda": 10, "mu": 1e-3, "beta": 0.6, "nu": 0.002, "omega_V": 0.01, "omega_R": 0.01}
_VALUES |= {"eps": 0.7, "p": 0.1, "sigma": 0.3, "eta": 0.2, "beds": 50, "delta": 0.01}
_VALUES |= {"gamma1": 0.2, "gamma2": 0.1, "gammaH": 0.1}


def written(path, flows, infected, values, start=(), lets=""):
    """Write a model file of `(source, target, rate)`, and load it."""
    names = dict.fromkeys(end for flow in flows for end in flow[:2] if end)
    lines = ["format = 1", f"infected = {list(infected)}", "[compartments]"]
    lines += [f'"{name}" = {dict(start).get(name, 0)}' for name in names]
    lines += ["[parameters]", *(f'"{k}" = {v}' for k, v in values.items()), "[let]", lets]
    for source, target, rate in flows:
        lines += ["[[flows]]", f'rate = "{rate}"']
        lines += [f'{key} = "{end}"' for key, end in (("from", source), ("to", target)) if end]
    path.write_text("\n".join(lines), encoding="utf-8")
    return je.load_model(path)


def wards(folder):
    lets = 'N = "S + V + E + I_mild + I_severe + H + R"\nforce = "beta * (I_mild + I_severe) / N"'
    infected, start = ["E", "I_mild", "I_severe", "H"], {"S": 9990, "E": 10}
    return written(folder / "wards.toml", WARDS, infected, _VALUES, start, lets)


MARKUP = ["$\\input{x}$ 50% #1", "<script>&amp;_^~"]


def structured():
    """Groups with markup for labels, a pulse, a trigger and stages."""
    model = je.stratify(je.models.SEIRS(), np.eye(2), labels=MARKUP, ageing=[0.1, 0])
    campaign = je.Pulse("S", "R", share=0.3, start=10, every=365, name="campaign")
    lockdown = je.Trigger("lockdown", when="I", above=10, set={"beta": "0.3 * beta"})
    return je.add_stages(je.add_events(model, campaign, lockdown), {"E": 3})


def check_legends(figure):
    """Each legend is on the page, and without it and the grid its place is blank."""
    figure.canvas.draw()
    figure.set_layout_engine("none")
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    places = [legend.get_window_extent().frozen() for legend in legends]
    assert places
    for legend in legends:
        legend.set_visible(False)
    for ax in figure.axes:
        ax.grid(False)
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]
    for place in places:
        assert figure.bbox.padded(1).count_contains(place.corners()) == 4
        left, bottom, right, top = np.round(place.extents).astype(int)
        # A faint shade may mark the future.
        assert pixels[bottom + 1 : top - 1, left + 1 : right - 1].min() > 235
