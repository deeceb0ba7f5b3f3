"""The diagram as TikZ, with named nodes and styles so that it can be edited."""

from jaxepi.report.diagram import tex
from jaxepi.report.diagram.geometry import CORNER
from jaxepi.report.diagram.scene import FLOW, INFECTION, ROUNDING, TINT, Scene, Text

_ESCAPES = {sign: rf"\{sign}" for sign in "_$%#{}&"} | {sign: f"${sign}$" for sign in "<>|"}
_ESCAPES |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", '"': "''"}
_ESCAPES |= {letter: f"${macro}$" for letter, macro in tex.MACROS.items()}


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(letter, letter) for letter in text)


def _colour(code: str) -> str:
    red, green, blue = bytes.fromhex(code[1:])
    return f"{{rgb,255:red,{red};green,{green};blue,{blue}}}"


def _at(point: complex) -> str:
    return f"({point.real:.1f},{0 - point.imag:.1f})"


def _node(text: Text, look: str) -> str:
    if text.line[0].kind == "words":
        content = _escaped(text.line[0].text)
    else:
        content = tex.mathematics(text.line, lambda sign: rf"\textit{{{_escaped(sign)}}}")
    return rf"\node[{look}] at {_at(text.anchor)} {{{content}}};"


def as_picture(scene: Scene) -> str:
    """A `tikzpicture`, which needs no TikZ library."""
    styles = [
        "x=1pt, y=1pt",
        f"compartment/.style={{line width=1.3pt, rounded corners={ROUNDING:g}pt}}",
        f"infected/.style={{fill opacity={TINT}}}",
        f"flow/.style={{-stealth, line width=0.9pt, color={_colour(FLOW)}}}",
        f"infection/.style={{color={_colour(INFECTION)}}}",
        "pulse/.style={densely dashed}",
        "type/.style={anchor=base, inner sep=0pt}",
    ]
    # No style takes an argument, as a # would not survive inside a macro or a Beamer frame.
    for size in sorted({text.size for text in scene.texts}):
        font = rf"\fontsize{{{size:g}}}{{{size:g}}}\selectfont"
        styles.append(f"type {size:.0f}/.style={{type, font={font}}}")
    centre, half = scene.frame
    lines = [rf"\useasboundingbox {_at(centre - half)} rectangle {_at(centre + half)};"]
    nodes: dict[str | None, str] = {}
    for number, (one, (centre, half)) in enumerate(scene.compartments):
        nodes[one.name] = f"({one.name if one.name.isascii() else number})"
        look = ["compartment", f"draw={_colour(one.colour)}"]
        look += ["infected", f"fill={_colour(one.colour)}"] * one.is_infected
        look += ["dashed"] * one.is_environment
        look += [f"minimum width={2 * half.real:.1f}pt", f"minimum height={2 * half.imag:.1f}pt"]
        lines.append(rf"\node[{', '.join(look)}] {nodes[one.name]} at {_at(centre)} {{}};")
    lines += [_node(text, f"type {text.size:.0f}") for text in scene.names]
    for arrow, route, label in scene.arrows:
        start, *way, end = map(_at, route.points)
        start, end = nodes.get(arrow.source, start), nodes.get(arrow.target, end)
        kind = ", infection" * arrow.is_infection
        look = f"flow{kind}" + ", pulse" * arrow.is_pulse
        if route.is_curved:
            path = f"{start} .. controls {' and '.join(way)} .. {end}"
        else:
            look += f", rounded corners={CORNER:g}pt" * bool(way)
            path = " -- ".join([start, *way, end])
        lines.append(rf"\draw[{look}] {path};  % {_escaped(arrow.names)}")
        lines += [_node(text, f"type {text.size:.0f}{kind}") for text in label]
    lines += [_node(text, f"type {text.size:.0f}, anchor=base west") for text in scene.key]
    options, body = ",\n    ".join(styles), "\n  ".join(lines)
    return f"\\begin{{tikzpicture}}[{options}]\n  {body}\n\\end{{tikzpicture}}\n"


def as_document(scene: Scene) -> str:
    """A LaTeX document of one page, the size of the picture."""
    size = 2 * scene.frame.half + 2 + 2j
    paper = f"papersize={{{size.real:.0f}pt,{size.imag:.0f}pt}}, margin=0pt"
    return (
        f"\\documentclass{{article}}\n\\usepackage[{paper}]{{geometry}}\n\\usepackage{{tikz}}\n"
        f"\\pagestyle{{empty}}\n\\begin{{document}}\n\\noindent\n{as_picture(scene)}"
        "\\end{document}\n"
    )
