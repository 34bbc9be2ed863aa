<?xml version="1.0"?>
<!-- The live view, for a graph that is running already. -->
<launch>
  <arg name="web_port" default="8080" description="The live view's port; 0 picks a free one."/>
  <arg name="attitude" default="imu/data" description="The topic of a method with no camera."/>
  <arg name="odometry" default="quadrotor/odometry" description="The quadrotor filter's topic."/>
  <arg name="namespace" default="" description="The namespace of the nodes to watch."/>

  <include file="$(find-pkg-share gyroless_ros)/launch/web_view.xml"/>
</launch>
