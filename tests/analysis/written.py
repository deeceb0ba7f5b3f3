"""Short model files for the tests. A flow is written "S > I: rate", or "name | S > I: rate"."""

import tempfile
from pathlib import Path

import jaxepi as je

EXAMPLES = Path(__file__).parents[2] / "examples" / "models"


def text(infected, init, parameters, *flows):
    version = 2 if any("mod(" in flow for flow in flows) else 1
    lines = [
        f"format = {version}",
        'name = "test"',
        f"infected = {infected.split()}",
        "[compartments]",
    ]
    lines += [f"{name} = {value!r}" for name, value in init.items()]
    lines += ["[parameters]", *(f"{name} = {value!r}" for name, value in parameters.items())]
    for flow in flows:
        name, _, rest = flow.rpartition("|")
        ends, rate = rest.split(":")
        fields = dict(zip(("from", "to"), ends.split(">"), strict=True), name=name, rate=rate)
        lines += ["[[flows]]", *(f'{k} = "{v.strip()}"' for k, v in fields.items() if v.strip())]
    return "\n".join(lines)


def model(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.toml"
        path.write_text(text(*arguments), encoding="utf-8")
        return je.load_model(path)


def example(name):
    return je.load_model(EXAMPLES / f"{name}.toml")
