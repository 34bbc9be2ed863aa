<?xml version="1.0"?>
<!-- One executable of graph.xml. -->
<launch>
  <node pkg="gyroless_ros" exec="$(var executable)" namespace="$(var namespace)" output="screen"
        respawn="$(var respawn false)" respawn_delay="0.5">
    <param name="method" value="$(var method)" type="str"/>
    <param name="calibration" value="$(var calibration)" type="str"/>
    <param name="accelerometer_calibration" value="$(var accelerometer_calibration)" type="str"/>
    <param name="compressed" value="$(var compressed false)" type="bool"/>
    <param name="image_type" value="$(var image_type auto)" type="str"/>
    <param name="mask" value="$(var mask)" type="str"/>
    <param name="fixed_frame" value="$(var fixed_frame)" type="str"/>
    <param name="base_frame" value="$(var base_frame)" type="str"/>
    <param name="publish_tf" value="$(var publish_tf)" type="bool"/>
    <param name="reverse_tf" value="$(var reverse_tf)" type="bool"/>
    <param name="publish_translation" value="$(var publish_translation false)" type="bool"/>
    <param name="output_rate" value="$(var output_rate 0)" type="float"/>
    <param name="wheel_odometry" value="$(var wheel_odometry)" type="str"/>
    <param name="planar" value="$(var planar false)" type="bool"/>
    <param name="camera_height" value="$(var camera_height 0)" type="float"/>
    <param name="use_sim_time" value="$(var use_sim_time false)" type="bool"/>
    <param name="replay" value="$(var replay false)" type="bool"/>
    <param name="player_timeout" value="$(var player_timeout 0)" type="float"/>
    <param name="fed_by_phone" value="$(var fed_by_phone false)" type="bool"/>
    <param name="compass" value="$(var compass)" type="bool"/>
    <param name="params_file" value="$(var params_file)" type="str"/>
    <param from="$(var params_file)"/>
    <remap from="camera/image_raw" to="$(var image)"/>
    <remap from="camera/camera_info" to="$(var camera_info)"/>
    <remap from="imu/data_raw" to="$(var imu)"/>
    <remap from="imu/data" to="$(var attitude)"/>
  </node>
</launch>
