<?xml version="1.0"?>
<!-- Attitude from a robot's live camera and accelerometer. -->
<launch>
  <arg name="image" default="camera/image_raw" description="The camera's raw image topic."/>
  <arg name="compressed" default="false" description="Read the /compressed beneath that topic."/>
  <arg name="camera_info" default="camera/camera_info" description="The camera's intrinsics."/>
  <arg name="imu" default="imu/data_raw" description="The accelerometer's topic."/>
  <arg name="attitude" default="imu/data" description="Where to publish the attitude."/>
  <arg name="calibration" default=""
       description="A calibration file. What it lacks comes from camera_info and /tf_static."/>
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
  <arg name="composed" default="false" description="Run the nodes in one process."/>
  <arg name="namespace" default="" description="Of the nodes and their relative topics."/>
  <arg name="rviz" default="false" description="Open rviz2."/>
  <arg name="web" default="false" description="Serve a live view to this machine's browser."/>
  <arg name="web_port" default="8080" description="Of the live view; 0 takes any."/>
  <arg name="fixed_frame" default="odom" description="The level frame of the attitude."/>
  <arg name="publish_tf" default="true" description="Publish the attitude on /tf."/>
  <arg name="reverse_tf" default="false" description="Make fixed_frame the child in TF."/>
  <arg name="use_sim_time" default="false" description="Stamp diagnostics by /clock."/>
  <arg name="respawn" default="false" description="Restart a process that dies."/>
  <arg name="tracker" default="true" description="Run feature_tracker on this machine."/>
  <arg name="estimator" default="true" description="Run the other four nodes on this machine."/>
  <arg name="replay" default="false" description="Work in step with the player."/>

  <group if="$(var estimator)">
    <group if="$(var composed)">
      <include file="$(find-pkg-share gyroless_ros)/launch/node.launch.xml" if="$(var tracker)">
        <arg name="executable" value="composed"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.launch.xml" unless="$(var tracker)">
        <arg name="executable" value="estimator"/>
      </include>
    </group>
    <group unless="$(var composed)">
      <include file="$(find-pkg-share gyroless_ros)/launch/node.launch.xml" if="$(var tracker)">
        <arg name="executable" value="feature_tracker"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.launch.xml">
        <arg name="executable" value="motion_detector"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.launch.xml">
        <arg name="executable" value="relative_pose"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.launch.xml">
        <arg name="executable" value="local_mapper"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.launch.xml">
        <arg name="executable" value="ekf"/>
      </include>
    </group>
  </group>
  <group unless="$(var estimator)">
    <include file="$(find-pkg-share gyroless_ros)/launch/node.launch.xml" if="$(var tracker)">
      <arg name="executable" value="feature_tracker"/>
    </include>
  </group>

  <!-- Beside the tracker, where the images are, and never composed, so that it delays no frame. -->
  <group if="$(var compass)">
    <include file="$(find-pkg-share gyroless_ros)/launch/node.launch.xml" if="$(var tracker)">
      <arg name="executable" value="vanishing_compass"/>
    </include>
  </group>

  <node pkg="rviz2" exec="rviz2" namespace="$(var namespace)" if="$(var rviz)"
        args="-d $(find-pkg-share gyroless_ros)/config/attitude.rviz -f $(var fixed_frame)">
    <param name="use_sim_time" value="$(var use_sim_time)" type="bool"/>
  </node>

  <include file="$(find-pkg-share gyroless_ros)/launch/web.launch.xml" if="$(var web)"/>
</launch>
