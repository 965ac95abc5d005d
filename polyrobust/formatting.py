"""How numbers, poles and polynomials are printed."""

import html
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from polyrobust.checks import Array


def signed_sum(terms: Iterable[tuple[float, str]], digits: int = 6) -> str:
    """Coefficients and their symbols as ``2 x - y``. With 17 digits no bit is lost."""
    text = ""
    for value, symbol in terms:
        if value:
            size = repr(abs(float(value))) if digits >= 17 else f"{abs(value):.{digits}g}"
            term = symbol if abs(value) == 1 and symbol else f"{size} {symbol}".rstrip()
            text += f" {'-' if value < 0 else '+'} {term}"
    return ("-" if text.startswith(" -") else "") + text[3:] if text else "0"


def polynomial(c: Array) -> str:
    return signed_sum((x, f"z^-{i}" if i else "") for i, x in enumerate(c))


def pole(z: complex) -> str:
    real = abs(z.imag) <= 1e-7 * abs(z)
    return f"{z.real:.6g}" if real else f"{z.real:.6g} +/- {abs(z.imag):.6g}j"


def radius(value: float) -> str:
    """Four decimals, or as many more as it takes to show the distance from 1."""
    decimals = next((d for d in range(4, 15) if abs(value - 1) >= 10.0 ** (1 - d)), 4)
    return f"{value:.{decimals}f}" if value < 1e4 else f"{value:.4g}"


def rounded_up(value: float, digits: int) -> float:
    """Round up to so many significant digits, so that a printed upper bound is still true."""
    return float(Context(digits, ROUND_CEILING).plus(_as_written(value)))


def rounded_down(value: float, digits: int) -> float:
    """Round down to so many significant digits, so that a printed lower bound is still true."""
    return float(Context(digits, ROUND_FLOOR).plus(_as_written(value)))


def percent_rounded_up(fraction: float) -> str:
    """Show an upper bound as a percentage with one decimal."""
    return f"{_as_written(fraction).quantize(Decimal('0.001'), ROUND_CEILING):.1%}"


def _as_written(value: float) -> Decimal:
    """Drop the binary rounding of a decimal number, so that 3 * 0.1 counts as 0.3."""
    return Decimal(f"{value:.15g}")


def period(dt: float) -> str:
    return "discrete" if dt is True else f"dt = {dt:g} s" if dt else "continuous"


def vertices(count: int) -> str:
    return "1 vertex" if count == 1 else f"{count} vertices"


def assignments(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def html_table(title: str, rows: Iterable[Iterable[object]], head: Iterable[str] = ()) -> str:
    """For a notebook. Every cell is shown as text, and none as markup or mathematics."""

    def shown(value: object) -> str:
        return html.escape(str(value)).replace("$", "<span>$</span>").replace("\n", "<br>")

    def row(cells: Iterable[object], tag: str) -> str:
        return "".join(f'<{tag} style="text-align:left">{shown(cell)}</{tag}>' for cell in cells)

    body = "".join(
        f"<tr>{own}</tr>" for own in (row(head, "th"), *(row(r, "td") for r in rows)) if own
    )
    table = f"<b>{shown(title)}</b><table>{body}</table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'
