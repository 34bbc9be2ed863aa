<?xml version="1.0"?>
<!-- Attitude from a phone, which streams from its browser or from the app IP Webcam. -->
<launch>
  <arg name="host" default="" description="The address to listen on; if empty, this machine's LAN address."/>
  <arg name="port" default="8443" description="The port to listen on; 0 picks a free one."/>
  <arg name="https" default="true" description="false serves plain HTTP on localhost only, for adb reverse."/>
  <arg name="certificate" default="" description="A PEM file, in place of a self-signed one."/>
  <arg name="key" default="" description="The certificate's key, if it is in another file."/>
  <arg name="ip_webcam" default="" description="The URL of the IP Webcam app, to use it instead of a browser."/>
  <arg name="record" default="" description="A new folder in which to record."/>
  <arg name="calibration" default="" description="A calibration file to use instead of the phone's stored one."/>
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
  <arg name="world" default="auto" description="The value map builds a map, and publishes the pose in it.">
    <choice value="auto"/>
    <choice value="odom"/>
    <choice value="map"/>
  </arg>
  <arg name="map" default="" description="A saved map to localise in. It implies world:=map."/>
  <arg name="save_map" default="" description="Where to save the map at the end."/>
  <arg name="map_frame" default="map" description="The name of the map's frame."/>
  <arg name="publish_map_tf" default="false"
       description="Publish map_frame to fixed_frame on /tf, while localised."/>
  <arg name="composed" default="false" description="Run the five nodes in one process."/>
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
       description="Rate in Hz of the pose predicted for the present. With 0, each frame's pose is published."/>

  <group>
    <include file="$(find-pkg-share gyroless_ros)/launch/graph.xml">
      <!-- The bridge reads the file, and publishes the whole calibration. -->
      <arg name="calibration" value=""/>
      <arg name="accelerometer_calibration" value=""/>
      <arg name="wheel_odometry" value=""/>
      <arg name="fed_by_phone" value="true"/>
    </include>
  </group>

  <node pkg="gyroless_ros" exec="phone" namespace="$(var namespace)" output="screen">
    <param name="host" value="$(var host)" type="str"/>
    <param name="port" value="$(var port)" type="int"/>
    <param name="https" value="$(var https)" type="bool"/>
    <param name="certificate" value="$(var certificate)" type="str"/>
    <param name="key" value="$(var key)" type="str"/>
    <param name="ip_webcam" value="$(var ip_webcam)" type="str"/>
    <param name="record" value="$(var record)" type="str"/>
    <param name="calibration" value="$(var calibration)" type="str"/>
    <param name="accelerometer_calibration" value="$(var accelerometer_calibration)" type="str"/>
    <param name="fed_by_phone" value="true" type="bool"/>
    <param name="params_file" value="$(var params_file)" type="str"/>
    <param from="$(var params_file)"/>
    <remap from="camera/image_raw" to="$(var image)"/>
    <remap from="camera/camera_info" to="$(var camera_info)"/>
    <remap from="imu/data_raw" to="$(var imu)"/>
  </node>
</launch>
