<?xml version="1.0"?>
<!-- The live view. Other launch files include this for web:=true; alone, it joins a running graph. -->
<launch>
  <arg name="web_port" default="8080" description="Of the live view; 0 takes any."/>
  <arg name="attitude" default="imu/data" description="The topic of a method with no camera."/>
  <arg name="odometry" default="quadrotor/odometry" description="The quadrotor filter's topic."/>
  <arg name="namespace" default="" description="Of the nodes to watch."/>
  <arg name="replay" default="false" description="Exit when the player ends."/>

  <node pkg="gyroless_ros" exec="web_view" namespace="$(var namespace)" output="screen">
    <param name="web_port" value="$(var web_port)" type="int"/>
    <param name="replay" value="$(var replay)" type="bool"/>
    <remap from="imu/data" to="$(var attitude)"/>
    <remap from="quadrotor/odometry" to="$(var odometry)"/>
  </node>
</launch>
