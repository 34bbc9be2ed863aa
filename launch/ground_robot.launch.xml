<?xml version="1.0"?>
<!--
  Odometry for a wheeled robot, as Nav2 needs it: odom to base_link with its translation, and
  gyroless/odometry with its twist in the base's frame. It is include.launch.xml with other defaults,
  so it takes gyroless_namespace and gyroless_params_file, and a robot's launch file can include it.
-->
<launch>
  <group>
    <arg name="base_frame" default="base_link"
         description="The robot's topmost frame, whose pose goes on /tf."/>
    <arg name="planar" default="true"
         description="The robot drives on a level floor: z, roll and pitch of its odometry are zero."/>
    <arg name="publish_translation" default="true"
         description="Give /tf and gyroless/pose the odometry's position."/>
    <arg name="composed" default="true" description="Run the nodes in one process."/>
    <!-- global_mapper ignores a map that is Nav2's, and a world that is Gazebo's. -->
    <arg name="world" default="auto" description="The value map builds a map, and publishes the pose in it."/>
    <arg name="map" default="" description="A saved map to localise in. It implies world:=map."/>
    <arg name="gyroless_world" default="$(var world)"
         description="Replaces world, if a parent launch file uses that name."/>
    <arg name="gyroless_map" default="$(var map)"
         description="Replaces map, if a parent launch file uses that name."/>
    <include file="$(find-pkg-share gyroless_ros)/launch/include.launch.xml"/>
  </group>
</launch>
