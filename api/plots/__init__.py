"""Plot helpers. Each draws on the Matplotlib axes given, or on new ones, and returns them."""

from optihold.plots.axes import (
    plot_estimates,
    plot_inputs,
    plot_law,
    plot_margins,
    plot_path,
    plot_states,
)

__all__ = ["plot_estimates", "plot_inputs", "plot_law", "plot_margins", "plot_path", "plot_states"]
