"""The standard topics: drivers coming in, and attitude, TF and displays going out."""
