<?xml version="1.0"?>
<!-- The six-position calibration of an accelerometer. It says which face is next, and saves. -->
<launch>
  <arg name="output" default="accelerometer.yaml" description="The new file to write."/>
  <arg name="imu" default="imu/data_raw" description="The accelerometer's topic."/>
  <arg name="namespace" default="" description="The namespace of the node and its relative topics."/>

  <node pkg="gyroless_ros" exec="accelerometer_calibrator" namespace="$(var namespace)"
        output="screen">
    <param name="accelerometer_file" value="$(var output)" type="str"/>
    <remap from="imu/data_raw" to="$(var imu)"/>
  </node>
</launch>
