<?xml version="1.0"?>
<!-- A quadrotor's velocity and attitude from its IMU and motors, with yaw from a camera if asked. -->
<launch>
  <arg name="imu" default="imu/data_raw" description="The IMU's topic; z is along the thrust."/>
  <arg name="motor_speeds" default="motor_speeds" description="A JointState topic that lists only the rotors."/>
  <arg name="odometry" default="quadrotor/odometry" description="Where to publish the estimate."/>
  <arg name="motors" default="speed" description="What the JointState's velocities measure.">
    <choice value="speed"/>
    <choice value="pwm"/>
    <choice value="pulse"/>
  </arg>
  <arg name="camera" default="false" description="Also run feature_tracker, to correct the yaw."/>
  <arg name="image" default="camera/image_raw" description="The camera's Image topic."/>
  <arg name="image_type" default="auto"
       description="Whether the images are undistorted already; auto decides by the topic's name.">
    <choice value="auto"/>
    <choice value="raw"/>
    <choice value="rectified"/>
  </arg>
  <arg name="compressed" default="false" description="Read CompressedImage from that topic's /compressed."/>
  <arg name="camera_info" default="camera/camera_info" description="The camera's intrinsics."/>
  <arg name="calibration" default=""
       description="A calibration file. Values that it lacks come from camera_info and TF."/>
  <arg name="accelerometer_calibration" default=""
       description="A file with the accelerometer's gains and bias."/>
  <arg name="namespace" default="" description="The namespace of the nodes and their relative topics."/>
  <arg name="fixed_frame" default="odom" description="The level frame of the pose."/>
  <arg name="use_sim_time" default="false" description="Stamp diagnostics by /clock."/>
  <arg name="web" default="false" description="Serve a live view to this machine's browser."/>
  <arg name="web_port" default="8080" description="The live view's port; 0 picks a free one."/>

  <node pkg="gyroless_ros" exec="quadrotor" namespace="$(var namespace)" output="screen">
    <param name="motors" value="$(var motors)" type="str"/>
    <param name="image_type" value="$(var image_type)" type="str"/>
    <param name="calibration" value="$(var calibration)" type="str"/>
    <param name="accelerometer_calibration" value="$(var accelerometer_calibration)" type="str"/>
    <param name="fixed_frame" value="$(var fixed_frame)" type="str"/>
    <param name="use_sim_time" value="$(var use_sim_time)" type="bool"/>
    <remap from="camera/image_raw" to="$(var image)"/>
    <remap from="camera/camera_info" to="$(var camera_info)"/>
    <remap from="imu/data_raw" to="$(var imu)"/>
    <remap from="motor_speeds" to="$(var motor_speeds)"/>
    <remap from="quadrotor/odometry" to="$(var odometry)"/>
  </node>

  <node pkg="gyroless_ros" exec="feature_tracker" namespace="$(var namespace)" output="screen"
        if="$(var camera)">
    <param name="image_type" value="$(var image_type)" type="str"/>
    <param name="calibration" value="$(var calibration)" type="str"/>
    <param name="compressed" value="$(var compressed)" type="bool"/>
    <param name="remembered_views" value="0" type="int"/>
    <param name="use_sim_time" value="$(var use_sim_time)" type="bool"/>
    <remap from="camera/image_raw" to="$(var image)"/>
    <remap from="camera/camera_info" to="$(var camera_info)"/>
  </node>

  <include file="$(find-pkg-share gyroless_ros)/launch/web_view.xml" if="$(var web)"/>
</launch>
