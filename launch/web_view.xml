<?xml version="1.0"?>
<!-- The live view, for web:=true of any launch file. -->
<launch>
  <node pkg="gyroless_ros" exec="web_view" namespace="$(var namespace)" output="screen">
    <param name="web_port" value="$(var web_port)" type="int"/>
    <param name="replay" value="$(var replay false)" type="bool"/>
    <param name="player_timeout" value="$(var player_timeout 0)" type="float"/>
    <param name="fed_by_phone" value="$(var fed_by_phone false)" type="bool"/>
    <remap from="imu/data" to="$(var attitude imu/data)"/>
    <remap from="quadrotor/odometry" to="$(var odometry quadrotor/odometry)"/>
  </node>
</launch>
