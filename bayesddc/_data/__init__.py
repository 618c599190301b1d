"""From files to tables. Nothing here knows a model."""
