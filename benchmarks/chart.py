"""The bar chart of docs/explanation/performance.md."""

import statistics
from collections.abc import Mapping

from .harness import Samples


def draw(groups: Mapping[str, Samples]) -> str:
    parts, y = [], 10
    for title, samples in groups.items():
        times = {name: statistics.median(values) for name, values in samples.items()}
        parts.append(f'<text x="10" y="{y + 16}" font-weight="bold">{title}</text>')
        y += 26
        for name, value in sorted(times.items(), key=lambda item: item[1]):
            width = 440 * value / max(times.values())
            colour = "#1a7f37" if name == "airlock-green" else "#8c959f"
            parts += [
                f'<text x="120" y="{y + 13}" text-anchor="end">{name}</text>',
                f'<rect x="130" y="{y}" width="{width:.0f}" height="17" fill="{colour}"/>',
                f'<text x="{136 + width:.0f}" y="{y + 13}">{value:.2f} µs</text>',
            ]
            y += 22
        y += 8
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 650 {y}" width="650" '
            'font-family="sans-serif" font-size="13">',
            f'<rect width="650" height="{y}" fill="white"/>',
            *parts,
            "</svg>\n",
        ]
    )
