<?xml version="1.0"?>
<!--
  attitude.launch.xml, for a robot's launch file to include. An included file sees every argument of
  its parent, so the names that most parents use for their own are prefixed here, and the group
  keeps our defaults from leaking into what the parent includes next.
-->
<launch>
  <group>
    <arg name="gyroless_namespace" default="" description="The namespace of the nodes and their relative topics."/>
    <arg name="gyroless_params_file" default="$(find-pkg-share gyroless_ros)/config/parameters.yaml"
         description="ROS parameters. One that is set here overrides its launch argument."/>
    <arg name="gyroless_world" default="auto"
         description="The value map builds a map, and publishes the pose in it."/>
    <arg name="gyroless_map" default="" description="A saved map to localise in."/>
    <include file="$(find-pkg-share gyroless_ros)/launch/attitude.launch.xml">
      <arg name="namespace" value="$(var gyroless_namespace)"/>
      <arg name="params_file" value="$(var gyroless_params_file)"/>
      <arg name="world" value="$(var gyroless_world)"/>
      <arg name="map" value="$(var gyroless_map)"/>
    </include>
  </group>
</launch>
