"""What users hold: models, fits, comparisons and studies. Nothing below knows them."""
