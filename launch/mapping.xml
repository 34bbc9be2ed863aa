<?xml version="1.0"?>
<!-- The part of graph.xml that depends on whether a map is kept. -->
<launch>
  <group if="$(var mapping)">
    <!--
      Never composed, so that it delays no frame. Never respawned, because it would begin a new map
      and save that over the old one.
    -->
    <node pkg="gyroless_ros" exec="global_mapper" namespace="$(var namespace)" output="screen"
          if="$(var estimator true)">
      <param name="world" value="$(var world)" type="str"/>
      <param name="map" value="$(var map)" type="str"/>
      <param name="save_map" value="$(var save_map)" type="str"/>
      <param name="map_frame" value="$(var map_frame)" type="str"/>
      <param name="publish_map_tf" value="$(var publish_map_tf)" type="bool"/>
      <param name="method" value="$(var method)" type="str"/>
      <param name="fixed_frame" value="$(var fixed_frame)" type="str"/>
      <param name="base_frame" value="$(var base_frame)" type="str"/>
      <param name="publish_tf" value="$(var publish_tf)" type="bool"/>
      <param name="reverse_tf" value="$(var reverse_tf)" type="bool"/>
      <param name="publish_translation" value="$(var publish_translation)" type="bool"/>
      <param name="output_rate" value="$(var output_rate 0)" type="float"/>
      <param name="planar" value="$(var planar false)" type="bool"/>
      <param name="use_sim_time" value="$(var use_sim_time false)" type="bool"/>
      <param name="replay" value="$(var replay false)" type="bool"/>
      <param name="player_timeout" value="$(var player_timeout 0)" type="float"/>
      <param name="fed_by_phone" value="$(var fed_by_phone false)" type="bool"/>
      <param name="params_file" value="$(var params_file)" type="str"/>
      <param from="$(var params_file)"/>
    </node>
    <node pkg="gyroless_ros" exec="start_rviz" namespace="$(var namespace)" if="$(var rviz)"
          output="screen"
          args="-d $(find-pkg-share gyroless_ros)/config/map.rviz -f $(var map_frame)">
      <param name="use_sim_time" value="$(var use_sim_time false)" type="bool"/>
    </node>
  </group>
  <group unless="$(var mapping)">
    <node pkg="gyroless_ros" exec="start_rviz" namespace="$(var namespace)" if="$(var rviz)"
          output="screen"
          args="-d $(find-pkg-share gyroless_ros)/config/attitude.rviz -f $(var fixed_frame)">
      <param name="use_sim_time" value="$(var use_sim_time false)" type="bool"/>
    </node>
  </group>
</launch>
