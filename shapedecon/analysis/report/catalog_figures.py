"""The plots of a catalogue's report."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from shapedecon.analysis.report import plotting
from shapedecon.analysis.report.digest import Digest
from shapedecon.outputs.catalog import Catalog

MAX_BINS_DRAWN = 24
_LABELS = {
    "MAG": "magnitude",
    "SNR": "S/N",
    "CAL_SNR": "S/N under the window (CAL_SNR)",
    "CAL_SIZE": "size under the window (CAL_SIZE)",
    "CHI2": "reduced χ²",
    "ALPHA": "deconvolved scale α [pixel]",
    "SIZE": "observed size [pixel]",
    "PSF_E1": "PSF distortion χ₁",
    "PSF_E2": "PSF distortion χ₂",
}
_ESTIMATORS = {
    "calibrated": (plotting.BLUE, "o"),
    "quadrupole": (plotting.ORANGE, "s"),
    "median": (plotting.GREEN, "^"),
}


def order_iterations(catalog: Catalog) -> Figure:
    """For each bin, its guesses above the significant orders of its sample."""
    bins = catalog.provenance.choices.bins[:MAX_BINS_DRAWN]
    columns = min(len(bins), 6)
    rows = 2 * math.ceil(len(bins) / columns)
    figure, axes = plotting.panels(rows, columns, max(1.8 * columns, 3.5), 1.7 * rows)
    top = max(max(bin_.order, *bin_.guesses, len(bin_.significant) - 1) for bin_ in bins)
    for panel in axes.flat:
        panel.set_visible(False)
    for index, bin_ in enumerate(bins):
        row, column = divmod(index, columns)
        guesses, counts = axes[2 * row : 2 * row + 2, column]
        guesses.plot(
            bin_.guesses or (bin_.order,), "o-", color=plotting.BLUE if bin_.converged else plotting.RED
        )
        guesses.set(
            visible=True, xlabel="step", ylim=(0, top + 1), xlim=(-0.5, max(len(bin_.guesses), 2) - 0.5)
        )
        guesses.set_title(f"bin {index}: {bin_.outcome}\n" + bin_.label.replace(", ", "\n"), fontsize=9)
        counts.bar(range(len(bin_.significant)), bin_.significant, width=1.2, color=plotting.SKY)
        counts.axvline(bin_.order, color="black", linewidth=1)
        counts.set(visible=True, xlabel="significant order", xlim=(-1, top + 1))
        for axis in (guesses.xaxis, counts.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True))
        for axis in (guesses.yaxis, counts.xaxis):
            axis.set_ticks(range(0, top + 1, 2 if top <= 12 else 4))
        if column == 0:
            guesses.set_ylabel("guess")
            counts.set_ylabel("galaxies")
    return figure


def _abscissae(digest: Digest) -> list[str]:
    return ["MAG", "SNR"] if np.isfinite(digest.sample["MAG"]).any() else ["SNR"]


def fit_quality(digest: Digest) -> Figure:
    """Chi-squared and sizes against magnitude and S/N."""
    abscissae, sample = _abscissae(digest), digest.sample
    figure, axes = plotting.panels(len(abscissae), 3, 11, 3.1 * len(abscissae))
    dots = {"s": 10, "alpha": 0.7} if len(sample) < 1000 else {"s": 2, "alpha": 0.3}
    for row, x_name in zip(axes, abscissae, strict=True):
        for panel, y_name in zip(row, ("CHI2", "ALPHA", "SIZE"), strict=True):
            x, y = sample[x_name], sample[y_name]
            shown = np.isfinite(x + y) & (y > 0) & ((x > 0) | (x_name == "MAG"))
            panel.set(xlabel=_LABELS[x_name], ylabel=_LABELS[y_name])
            if not shown.any():
                continue
            usable = shown & (sample["FLAGS"] == 0)
            for chosen, colour in ((usable, plotting.BLUE), (shown & ~usable, plotting.RED)):
                panel.scatter(x[chosen], y[chosen], color=colour, linewidths=0, **dots)
            if usable.sum() >= 30:
                groups = np.array_split(
                    np.flatnonzero(usable)[np.argsort(x[usable])], min(usable.sum() // 15, 12)
                )
                panel.plot(
                    *([np.median(values[group]) for group in groups] for values in (x, y)), color="black"
                )
            if y_name != "ALPHA":
                plotting.reference_line(
                    panel, 1.0 if y_name == "CHI2" else np.median(sample["PSF_SIZE"][shown])
                )
            plotting.logarithmic(panel, "y")
            if x_name == "SNR":
                plotting.logarithmic(panel, "x")
    return figure


def shear_trends(digest: Digest) -> Figure:
    """Each shear component against magnitude or size, S/N and the same component of the PSF's shape."""
    first, snr, *_ = digest.trends
    abscissae = [first, snr] if digest.trends[first] else [snr]
    figure, axes = plotting.panels(2, len(abscissae) + 1, 11, 5.8, sharey="row")
    for component, row in enumerate(axes, start=1):
        row[0].set_ylabel(f"g{'₁₂'[component - 1]}")
        for panel, column in zip(row, [*abscissae, f"PSF_E{component}"], strict=True):
            for shift, (estimator, (colour, marker)) in enumerate(_ESTIMATORS.items(), start=-1):
                position, shear, error = digest.trend(column, estimator, component)
                if not len(position):
                    continue
                position += shift * (0.03 * position if column == snr else 0.015 * np.ptp(position))
                panel.errorbar(
                    position, shear, error, fmt=marker, color=colour, label=estimator, capsize=2, ms=4
                )
            if digest.shear.calibrated is not None:
                plotting.reference_line(panel, getattr(digest.shear.calibrated, f"g{component}"))
            panel.set_xlabel(_LABELS[column])
            if column == snr and min((point.position for point in digest.trends[snr]), default=0) > 0:
                plotting.logarithmic(panel, "x")
            else:
                low, high = panel.get_xlim()
                margin = max(0.02 - (high - low), 0) / 2
                panel.set_xlim(low - margin, high + margin)
                panel.locator_params("x", nbins=5)
    handles = {handle.get_label(): handle for panel in axes.flat for handle in panel.containers}
    if handles:
        figure.legend(handles=handles.values(), loc="outside upper center", ncols=3, frameon=False)
    return figure
