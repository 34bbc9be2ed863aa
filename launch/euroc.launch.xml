<?xml version="1.0"?>
<!--
  Replays a recording through the five nodes, writes the attitude, prints its score, and ends.
  The player tells the nodes to exit, because Humble's launch files have no on_exit.
-->
<launch>
  <arg name="recording" description="A EuRoC or TUM RGB-D folder, or a ROS 1 or ROS 2 bag."/>
  <arg name="rate" default="1.0" description="Speed relative to real time; 0 is as fast as possible."/>
  <arg name="output" default="attitude.tum" description="The TUM file to write."/>
  <arg name="frame" default="auto"
       description="Whose attitude to write. auto is that of the ground truth, or else imu.">
    <choice value="auto"/>
    <choice value="imu"/>
    <choice value="camera"/>
  </arg>
  <arg name="calibration" default="" description="A calibration file to use instead of the recording's own."/>
  <arg name="accelerometer_calibration" default=""
       description="A file with the accelerometer's gains and bias."/>
  <arg name="camera_topic" default="" description="Which camera, in a bag that has several."/>
  <arg name="imu_topic" default="" description="Which accelerometer, in a bag that has several."/>
  <arg name="image_type" default="auto"
       description="Whether the images are undistorted already; auto decides by the topic's name.">
    <choice value="auto"/>
    <choice value="raw"/>
    <choice value="rectified"/>
  </arg>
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
  <arg name="world" default="auto"
       description="The frame of the poses in the output. auto is map if a map is given, or else odom.">
    <choice value="auto"/>
    <choice value="odom"/>
    <choice value="map"/>
  </arg>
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
  <arg name="image" default="camera/image_raw" description="Where to publish the images."/>
  <arg name="camera_info" default="camera/camera_info" description="Where to publish the intrinsics."/>
  <arg name="imu" default="imu/data_raw" description="Where to publish the accelerometer."/>
  <arg name="attitude" default="imu/data" description="Where to publish the attitude."/>
  <arg name="fixed_frame" default="odom" description="The level frame of the attitude."/>
  <arg name="base_frame" default=""
       description="The robot's frame. Its yaw starts at zero, and only it is published on /tf."/>
  <arg name="publish_tf" default="true" description="Publish the attitude on /tf."/>
  <arg name="reverse_tf" default="false" description="Make fixed_frame the child in TF."/>
  <arg name="publish_translation" default="false"
       description="Give /tf and gyroless/pose the odometry's position."/>
  <arg name="output_rate" default="0.0"
       description="Rate in Hz of the predicted current pose; 0 publishes one pose per frame."/>
  <arg name="wheels" default="true" description="Use the recording's wheel odometry, if it has any."/>
  <arg name="wheel_topic" default="" description="Which wheel odometry to play from a bag."/>
  <arg name="wheel_odometry" default=""
       description="Where to publish the recording's wheels; if empty, wheel/odometry."/>
  <arg name="planar" default="false"
       description="The robot drives on a level floor: z, roll and pitch of its odometry are zero."/>
  <arg name="camera_height" default="0.0"
       description="Metres above the floor, which gives the scale; 0 if unknown."/>

  <group>
    <include file="$(find-pkg-share gyroless_ros)/launch/graph.xml">
      <arg name="replay" value="true"/>
      <arg name="player_timeout" value="20"/>
      <arg name="use_sim_time" value="true"/>
      <!-- The player reads the file, and publishes the whole calibration. -->
      <arg name="calibration" value=""/>
      <arg name="accelerometer_calibration" value=""/>
    </include>
  </group>

  <node pkg="gyroless_ros" exec="player" namespace="$(var namespace)" output="screen">
    <param name="replay" value="true"/>
    <param name="recording" value="$(var recording)" type="str"/>
    <param name="camera_topic" value="$(var camera_topic)" type="str"/>
    <param name="imu_topic" value="$(var imu_topic)" type="str"/>
    <param name="calibration" value="$(var calibration)" type="str"/>
    <param name="accelerometer_calibration" value="$(var accelerometer_calibration)" type="str"/>
    <param name="compass" value="$(var compass)" type="bool"/>
    <param name="image_type" value="$(var image_type)" type="str"/>
    <param name="fixed_frame" value="$(var fixed_frame)" type="str"/>
    <param name="base_frame" value="$(var base_frame)" type="str"/>
    <param name="publish_tf" value="$(var publish_tf)" type="bool"/>
    <param name="reverse_tf" value="$(var reverse_tf)" type="bool"/>
    <param name="publish_translation" value="$(var publish_translation)" type="bool"/>
    <param name="world" value="$(var world)" type="str"/>
    <param name="map" value="$(var map)" type="str"/>
    <param name="save_map" value="$(var save_map)" type="str"/>
    <param name="map_frame" value="$(var map_frame)" type="str"/>
    <param name="publish_map_tf" value="$(var publish_map_tf)" type="bool"/>
    <param name="method" value="$(var method)" type="str"/>
    <param name="wheels" value="$(var wheels)" type="bool"/>
    <param name="wheel_topic" value="$(var wheel_topic)" type="str"/>
    <param name="wheel_odometry" value="$(var wheel_odometry)" type="str"/>
    <param name="output" value="$(var output)" type="str"/>
    <param name="output_rate" value="$(var output_rate)" type="float"/>
    <param name="rate" value="$(var rate)" type="float"/>
    <param name="params_file" value="$(var params_file)" type="str"/>
    <param from="$(var params_file)"/>
    <remap from="camera/image_raw" to="$(var image)"/>
    <remap from="camera/camera_info" to="$(var camera_info)"/>
    <remap from="imu/data_raw" to="$(var imu)"/>
  </node>

  <node pkg="gyroless_ros" exec="recorder" namespace="$(var namespace)" output="screen">
    <param name="replay" value="true"/>
    <param name="recording" value="$(var recording)" type="str"/>
    <param name="camera_topic" value="$(var camera_topic)" type="str"/>
    <param name="imu_topic" value="$(var imu_topic)" type="str"/>
    <param name="wheels" value="$(var wheels)" type="bool"/>
    <param name="wheel_topic" value="$(var wheel_topic)" type="str"/>
    <param name="player_timeout" value="20" type="float"/>
    <param name="output" value="$(var output)" type="str"/>
    <param name="frame" value="$(var frame)" type="str"/>
    <param name="world" value="$(var world)" type="str"/>
    <param name="map" value="$(var map)" type="str"/>
    <param name="save_map" value="$(var save_map)" type="str"/>
    <param name="map_frame" value="$(var map_frame)" type="str"/>
    <param name="publish_map_tf" value="$(var publish_map_tf)" type="bool"/>
    <param name="params_file" value="$(var params_file)" type="str"/>
    <param from="$(var params_file)"/>
  </node>
</launch>
