"""Pages, plots and maps."""
