"""From logs and trials to figures, words and pages."""
