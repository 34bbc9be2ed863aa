<?xml version="1.0"?>
<!-- Attitude from a robot's live camera and accelerometer. -->
<launch>
  <arg name="image" default="camera/image_raw" description="The camera's Image topic."/>
  <arg name="image_type" default="auto"
       description="Whether the images are undistorted already; auto decides by the topic's name.">
    <choice value="auto"/>
    <choice value="raw"/>
    <choice value="rectified"/>
  </arg>
  <arg name="compressed" default="false" description="Read CompressedImage from that topic's /compressed."/>
  <arg name="camera_info" default="camera/camera_info" description="The camera's intrinsics."/>
  <arg name="imu" default="imu/data_raw" description="The accelerometer's topic."/>
  <arg name="attitude" default="imu/data" description="Where to publish the attitude."/>
  <arg name="calibration" default=""
       description="A calibration file; values that it lacks come from camera_info and TF. The word phone assumes a typical phone's back camera."/>
  <arg name="accelerometer_calibration" default=""
       description="A file with the accelerometer's gains and bias."/>
  <arg name="mask" default="" description="An image, black where the view is blocked."/>
  <arg name="method" default="full" description="Which preset of the pipeline runs.">
    <choice value="full"/>
    <choice value="paper"/>
    <choice value="2pt"/>
    <choice value="5pt"/>
    <choice value="hybrid"/>
  </arg>
  <arg name="params_file" default="$(find-pkg-share gyroless_ros)/config/parameters.yaml"
       description="ROS parameters. One that is set here overrides its launch argument."/>
  <arg name="compass" default="false" description="Hold yaw to the lines of buildings."/>
  <!-- This lists no choices, because a parent launch file may use the same name for Gazebo. -->
  <arg name="world" default="auto" description="The value map builds a map, and publishes the pose in it."/>
  <arg name="map" default="" description="A saved map to localise in. It implies world:=map."/>
  <arg name="save_map" default="" description="Where to save the map at the end."/>
  <arg name="map_frame" default="map" description="The name of the map's frame."/>
  <arg name="publish_map_tf" default="false"
       description="Publish map_frame to fixed_frame on /tf, while localised."/>
  <arg name="composed" default="false" description="Run the nodes in one process."/>
  <arg name="namespace" default="" description="The namespace of the nodes and their relative topics."/>
  <arg name="rviz" default="false" description="Open rviz2."/>
  <arg name="web" default="false" description="Serve a live view to this machine's browser."/>
  <arg name="web_port" default="8080" description="The live view's port; 0 picks a free one."/>
  <arg name="fixed_frame" default="odom" description="The level frame of the attitude."/>
  <arg name="base_frame" default=""
       description="The robot's frame. Its yaw starts at zero, and only it is published on /tf."/>
  <arg name="publish_tf" default="true" description="Publish the attitude on /tf."/>
  <arg name="reverse_tf" default="false" description="Make fixed_frame the child in TF."/>
  <arg name="publish_translation" default="false"
       description="Give /tf and gyroless/pose the odometry's position."/>
  <arg name="output_rate" default="0.0"
       description="Rate in Hz of the predicted current pose; 0 publishes one pose per frame."/>
  <arg name="wheel_odometry" default=""
       description="The Odometry topic of a wheeled base, whose twist is used."/>
  <arg name="planar" default="false"
       description="The robot drives on a level floor: z, roll and pitch of its odometry are zero."/>
  <arg name="camera_height" default="0.0"
       description="Metres above the floor, which gives the scale; 0 if unknown."/>
  <arg name="use_sim_time" default="false" description="Take the time from /clock, for diagnostics and output_rate."/>
  <arg name="respawn" default="false" description="Restart a process that dies."/>
  <arg name="tracker" default="true" description="Run feature_tracker on this machine."/>
  <arg name="estimator" default="true" description="Run the other four nodes on this machine."/>

  <include file="$(find-pkg-share gyroless_ros)/launch/graph.xml"/>
</launch>
