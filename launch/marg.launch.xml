<?xml version="1.0"?>
<!-- Attitude from a gyro, an accelerometer and, if there is one, a magnetometer. -->
<launch>
  <arg name="imu" default="imu/data_raw" description="The topic of gyro and accelerometer."/>
  <arg name="mag" default="imu/mag" description="The magnetometer's topic."/>
  <arg name="attitude" default="imu/data" description="Where to publish the attitude."/>
  <arg name="use_mag" default="true" description="Take the heading from the magnetometer."/>
  <arg name="iron" default="" description="The magnetometer's calibration file."/>
  <arg name="namespace" default="" description="The namespace of the node and its relative topics."/>
  <arg name="fixed_frame" default="odom" description="The level frame of the attitude."/>
  <arg name="base_frame" default=""
       description="The robot's frame. Its yaw starts at zero, and only it is published on /tf."/>
  <arg name="publish_tf" default="true" description="Publish the attitude on /tf."/>
  <arg name="reverse_tf" default="false" description="Make fixed_frame the child in TF."/>
  <arg name="use_sim_time" default="false" description="Stamp diagnostics by /clock."/>
  <arg name="web" default="false" description="Serve a live view to this machine's browser."/>
  <arg name="web_port" default="8080" description="The live view's port; 0 picks a free one."/>
  <arg name="params_file" default="$(find-pkg-share gyroless_ros)/config/parameters.yaml"
       description="ROS parameters. One that is set here overrides its launch argument."/>

  <node pkg="gyroless_ros" exec="marg" namespace="$(var namespace)" output="screen">
    <param name="use_mag" value="$(var use_mag)" type="bool"/>
    <param name="iron" value="$(var iron)" type="str"/>
    <param name="fixed_frame" value="$(var fixed_frame)" type="str"/>
    <param name="base_frame" value="$(var base_frame)" type="str"/>
    <param name="publish_tf" value="$(var publish_tf)" type="bool"/>
    <param name="reverse_tf" value="$(var reverse_tf)" type="bool"/>
    <param name="use_sim_time" value="$(var use_sim_time)" type="bool"/>
    <param name="params_file" value="$(var params_file)" type="str"/>
    <param from="$(var params_file)"/>
    <remap from="imu/data_raw" to="$(var imu)"/>
    <remap from="imu/mag" to="$(var mag)"/>
    <remap from="imu/data" to="$(var attitude)"/>
  </node>

  <include file="$(find-pkg-share gyroless_ros)/launch/web_view.xml" if="$(var web)"/>
</launch>
