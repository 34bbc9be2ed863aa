"""The standard ROS topics: the drivers' inputs, and the attitude, TF and displays as outputs."""
