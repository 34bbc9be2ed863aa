"""The model of the world: its variables in `states`, and one factor in each other file."""
