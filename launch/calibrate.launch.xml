<?xml version="1.0"?>
<!-- Calibrate from live topics. It says which motion is missing, and saves when it is sure. -->
<launch>
  <arg name="output" default="calibration.yaml" description="The file to write."/>
  <arg name="image" default="camera/image_raw" description="The camera's Image topic."/>
  <arg name="image_type" default="auto"
       description="Whether the images are undistorted already; auto decides by the topic's name.">
    <choice value="auto"/>
    <choice value="raw"/>
    <choice value="rectified"/>
  </arg>
  <arg name="compressed" default="false" description="Read CompressedImage from that topic's /compressed."/>
  <arg name="camera_info" default="camera/camera_info"
       description="The camera's intrinsics. If there are none, they are estimated."/>
  <arg name="imu" default="imu/data_raw" description="The accelerometer's topic."/>
  <arg name="calibration" default="" description="A file with intrinsics, in place of camera_info."/>
  <arg name="accelerometer_calibration" default=""
       description="A file with the accelerometer's gains and bias."/>
  <arg name="use_gyro" default="false" description="Use the gyro in the same messages too."/>
  <arg name="namespace" default="" description="The namespace of the node and its relative topics."/>

  <node pkg="gyroless_ros" exec="calibrator" namespace="$(var namespace)" output="screen">
    <param name="save_to" value="$(var output)" type="str"/>
    <param name="image_type" value="$(var image_type)" type="str"/>
    <param name="calibration" value="$(var calibration)" type="str"/>
    <param name="accelerometer_calibration" value="$(var accelerometer_calibration)" type="str"/>
    <param name="compressed" value="$(var compressed)" type="bool"/>
    <param name="use_gyro" value="$(var use_gyro)" type="bool"/>
    <remap from="camera/image_raw" to="$(var image)"/>
    <remap from="camera/camera_info" to="$(var camera_info)"/>
    <remap from="imu/data_raw" to="$(var imu)"/>
  </node>
</launch>
