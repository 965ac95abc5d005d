"""These functions print numbers, poles, polynomials and tables in the package's usual forms."""

import html
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from polyrobust.checks import Array

_ALL_DIGITS = 17  # significant digits that identify any float
_REAL_POLE = 1e-7  # a pole prints as real if its imaginary part is at most this fraction of it
_RADIUS_DECIMALS = 4  # the usual number of decimals in a radius
_MAX_RADIUS_DECIMALS = 14  # the most decimals that are used to tell a radius from 1


def signed_sum(terms: Iterable[tuple[float, str]], digits: int = 6) -> str:
    """Write pairs of a coefficient and a symbol as a sum, such as ``2 x - y``.

    Terms that are zero are left out. With 17 significant digits, no bit is lost.
    """
    text = ""
    for value, symbol in terms:
        if not value:
            continue
        if text:
            text += " - " if value < 0 else " + "
        elif value < 0:
            text = "-"
        text += _unsigned_term(abs(value), symbol, digits)
    return text or "0"


def _unsigned_term(magnitude: float, symbol: str, digits: int) -> str:
    """Write a positive coefficient before its symbol, leaving out a coefficient of 1."""
    if magnitude == 1 and symbol:
        return symbol
    number = repr(float(magnitude)) if digits >= _ALL_DIGITS else f"{magnitude:.{digits}g}"
    return f"{number} {symbol}".rstrip()


def polynomial(c: Array) -> str:
    """Write coefficients that ascend in z^-1 as a sum, such as ``1 - 0.5 z^-1``."""
    return signed_sum((value, f"z^-{power}" if power else "") for power, value in enumerate(c))


def pole(z: complex) -> str:
    """Write a real pole, or a complex pole together with its conjugate."""
    if abs(z.imag) <= _REAL_POLE * abs(z):
        return f"{z.real:.6g}"
    return f"{z.real:.6g} +/- {abs(z.imag):.6g}j"


def radius(value: float) -> str:
    """Write a pole radius with four decimals, or more to show two digits of its distance from 1."""
    if value >= 1e4:
        return f"{value:.4g}"
    for decimals in range(_RADIUS_DECIMALS, _MAX_RADIUS_DECIMALS + 1):
        if abs(value - 1) >= 10.0 ** (1 - decimals):
            return f"{value:.{decimals}f}"
    return f"{value:.{_RADIUS_DECIMALS}f}"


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
    """Describe a sampling period in seconds, where True is unspecified and 0 is continuous time."""
    if dt is True:
        return "discrete"
    if not dt:
        return "continuous"
    return f"dt = {dt:g} s"


def vertices(count: int) -> str:
    """Write a number of vertices, with the noun in the singular or the plural."""
    return "1 vertex" if count == 1 else f"{count} vertices"


def assignments(values: Mapping[str, float]) -> str:
    """Write named values as a list, such as ``k = 2, tau = 0.5``."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def html_table(title: str, rows: Iterable[Iterable[object]], head: Iterable[str] = ()) -> str:
    """Build a table for a notebook. Every cell is shown as text, never as markup or mathematics."""
    header = _html_row(head, "th")
    body = "".join(_html_row(row, "td") for row in rows)
    table = f"<b>{_html_text(title)}</b><table>{header}{body}</table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'


def _html_row(values: Iterable[object], tag: str) -> str:
    """Build one row of cells with the given tag, or nothing if there are no values."""
    cells = "".join(
        f'<{tag} style="text-align:left">{_html_text(value)}</{tag}>' for value in values
    )
    return f"<tr>{cells}</tr>" if cells else ""


def _html_text(value: object) -> str:
    """Escape a value for HTML, and isolate its dollar signs so that MathJax cannot pair them."""
    return html.escape(str(value)).replace("$", "<span>$</span>").replace("\n", "<br>")
