"""From results to HTML, CSV and LaTeX."""
