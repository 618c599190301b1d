"""A model's economics, checked, as graphs."""
