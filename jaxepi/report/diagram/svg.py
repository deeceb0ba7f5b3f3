"""The diagram as SVG, with text that can be searched and edited."""

from xml.sax.saxutils import escape

from jaxepi.report.diagram.scene import ROUNDING, TINT, Scene, Text, colour_of
from jaxepi.report.diagram.typesetting import SCRIPT_SIZE, words

_FONTS = "'STIX Two Text', 'Times New Roman', Times, 'Liberation Serif', serif"
_SHIFTS = {"_": 0.22, "^": -0.4}


def _pairs(points: tuple[complex, ...]) -> str:
    return " ".join(f"{point.real:.1f},{point.imag:.1f}" for point in points)


def _text(text: Text) -> str:
    spans, level = [], 0.0
    for content, kind, script in text.line:
        lowered = text.size * sum(_SHIFTS[s] * SCRIPT_SIZE**i for i, s in enumerate(script))
        look = ' font-style="italic"' * (kind == "symbol")
        look += f' font-size="{text.size * SCRIPT_SIZE ** len(script):.1f}"' * bool(script)
        look += f' dy="{lowered - level:.2f}"' * (lowered != level)
        gap = "\u2009" * (kind == "sign" and not script)
        spans.append(f"<tspan{look}>{gap}{escape(content)}{gap}</tspan>")
        level = lowered
    place = f'x="{text.anchor.real:.1f}" y="{text.anchor.imag:.1f}"'
    place += ' text-anchor="middle"' * (not text.is_flush)
    return f'<text {place} font-size="{text.size:g}" fill="{text.colour}">{"".join(spans)}</text>'


def as_svg(scene: Scene) -> str:
    corner, size = scene.frame.centre - scene.frame.half, 2 * scene.frame.half
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{size.real:.1f}pt" '
        f'height="{size.imag:.1f}pt" viewBox="{_pairs((corner, size)).replace(",", " ")}" '
        f'font-family="{_FONTS}">',
        f"<title>The flows of {escape(words(scene.title)[0].text)}</title>",
        f'<rect x="{corner.real:.1f}" y="{corner.imag:.1f}" width="{size.real:.1f}" '
        f'height="{size.imag:.1f}" fill="white"/>',
    ]
    for one, (centre, half) in scene.compartments:
        fill = f'fill="{one.colour}" fill-opacity="{TINT}"' if one.is_infected else 'fill="white"'
        dashes = ' stroke-dasharray="4 2"' * one.is_environment
        parts.append(
            f'<rect x="{(centre - half).real:.1f}" y="{(centre - half).imag:.1f}" '
            f'width="{2 * half.real:.1f}" height="{2 * half.imag:.1f}" rx="{ROUNDING:g}" {fill} '
            f'stroke="{one.colour}" stroke-width="1.3"{dashes}/>'
        )
    for arrow, route, _ in scene.arrows:
        (shaft, head), colour = route.with_head(), colour_of(arrow)
        path = f"M{_pairs(shaft[0][:1])}" + "".join(f"C{_pairs(curve[1:])}" for curve in shaft)
        dashes = ' stroke-dasharray="3 2"' * arrow.is_pulse
        parts.append(f"<g><title>{escape(arrow.names)}</title>")
        parts.append(f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="0.9"{dashes}/>')
        parts.append(f'<polygon points="{_pairs(head)}" fill="{colour}"/></g>')
    return "\n".join([*parts, *map(_text, scene.texts), "</svg>\n"])
