from jaxepi.models import CATALOGUE, scenarios


def test_the_list(cli):
    listed = cli("models", "--json").json
    assert list(listed["models"]) == list(CATALOGUE)
    assert list(listed["scenarios"]) == scenarios()
    assert "olarte-f0.7-g0.6      sicar" in cli("models").out


def test_one_model_and_its_copy(cli, tmp_path):
    run = cli(
        "models",
        "sirp",
        "--set",
        "eta=1/4",
        "--out",
        tmp_path / "m.toml",
        "--plot",
        tmp_path / "m.svg",
    )
    assert "P' = eta I - mu_p P" in run.out
    assert "direct         S     ==>  I   beta1 * S * I / (k1 + I)" in run.out
    assert "shedding" in (tmp_path / "m.svg").read_text()
    assert "P' = eta * I - mu_p * P" in cli("models", tmp_path / "m.toml").out
    assert cli("models", tmp_path / "m.toml", "--json").json["parameters"]["eta"] == 0.25


def test_a_copy_says_that_it_lacks_the_fit_table(cli, tmp_path):
    text = 'format = 2\n[compartments]\nX = 1\n[[flows]]\nto = "X"\nrate = "1"\n[fit]\nstarts = 1\n'
    (tmp_path / "m.toml").write_text(text)
    assert "[fit] table" in cli("models", tmp_path / "m.toml", "--out", tmp_path / "n.toml").err


def test_the_diagram_in_tikz(cli, tmp_path):
    cli("models", "sir", "--plot", path := tmp_path / "sir.tikz")
    assert r"{$\beta SI/N$};" in path.read_text()
    path.write_text("mine")
    assert "--overwrite" in cli("models", "sir", "--plot", path).err
    assert path.read_text() == "mine"
