"""A phone as the camera and accelerometer, through its browser or the IP Webcam app.

`browser` and `ip_webcam` are sources. Each feeds a `bridge.Bridge`, which feeds the ROS graph: the
nodes of the estimator. This package runs on one asyncio thread, and does not import ROS.
"""
