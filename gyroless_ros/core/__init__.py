"""The main job: attitude from images and an accelerometer. It knows no files and no ROS."""
