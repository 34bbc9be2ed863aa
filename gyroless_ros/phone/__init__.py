"""A phone as the camera and accelerometer, through its browser or the IP Webcam app.

`browser` and `ip_webcam` are sources. Each feeds a `bridge.Bridge`, which feeds the graph. All of
it runs on one asyncio thread, and none of it needs ROS.
"""
