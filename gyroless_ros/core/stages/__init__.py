"""The stages of the pipeline. Each takes and returns typed values, and does not use ROS."""
