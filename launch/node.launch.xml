<?xml version="1.0"?>
<!-- One executable of the suite. attitude.launch.xml includes this, and declares its variables. -->
<launch>
  <arg name="executable" default="composed" description="Set by attitude.launch.xml."/>

  <node pkg="gyroless_ros" exec="$(var executable)" namespace="$(var namespace)" output="screen"
        respawn="$(var respawn)" respawn_delay="0.5">
    <param name="method" value="$(var method)" type="str"/>
    <param name="calibration" value="$(var calibration)" type="str"/>
    <param name="compressed" value="$(var compressed)" type="bool"/>
    <param name="fixed_frame" value="$(var fixed_frame)" type="str"/>
    <param name="publish_tf" value="$(var publish_tf)" type="bool"/>
    <param name="reverse_tf" value="$(var reverse_tf)" type="bool"/>
    <param name="use_sim_time" value="$(var use_sim_time)" type="bool"/>
    <param name="replay" value="$(var replay)" type="bool"/>
    <param name="compass" value="$(var compass)" type="bool"/>
    <param from="$(var params_file)"/>
    <remap from="camera/image_raw" to="$(var image)"/>
    <remap from="camera/camera_info" to="$(var camera_info)"/>
    <remap from="imu/data_raw" to="$(var imu)"/>
    <remap from="imu/data" to="$(var attitude)"/>
  </node>
</launch>
