<?xml version="1.0"?>
<!-- The nodes of the attitude, euroc and phone launch files. It declares no arguments, so it adds none to their help. -->
<launch>
  <group if="$(var estimator true)">
    <group if="$(var composed)">
      <include file="$(find-pkg-share gyroless_ros)/launch/node.xml" if="$(var tracker true)">
        <arg name="executable" value="composed"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.xml" unless="$(var tracker true)">
        <arg name="executable" value="estimator"/>
      </include>
    </group>
    <group unless="$(var composed)">
      <include file="$(find-pkg-share gyroless_ros)/launch/node.xml" if="$(var tracker true)">
        <arg name="executable" value="feature_tracker"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.xml">
        <arg name="executable" value="motion_detector"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.xml">
        <arg name="executable" value="relative_pose"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.xml">
        <arg name="executable" value="local_mapper"/>
      </include>
      <include file="$(find-pkg-share gyroless_ros)/launch/node.xml">
        <arg name="executable" value="ekf"/>
      </include>
    </group>
  </group>
  <group unless="$(var estimator true)">
    <include file="$(find-pkg-share gyroless_ros)/launch/node.xml" if="$(var tracker true)">
      <arg name="executable" value="feature_tracker"/>
    </include>
  </group>

  <!-- The compass runs on the tracker's machine, in its own process so that it delays no frame. -->
  <group if="$(var compass)">
    <include file="$(find-pkg-share gyroless_ros)/launch/node.xml" if="$(var tracker true)">
      <arg name="executable" value="vanishing_compass"/>
    </include>
  </group>

  <group>
    <include file="$(find-pkg-share gyroless_ros)/launch/mapping.xml" if="$(var publish_map_tf)">
      <arg name="mapping" value="true"/>
    </include>
    <include file="$(find-pkg-share gyroless_ros)/launch/mapping.xml" unless="$(var publish_map_tf)">
      <!--
        Humble cannot compare texts without running them as Python. So the three arguments make up
        the name of a variable, which exists only if none of them asks for a map.
      -->
      <arg name="mapping_for_auto" value="false"/>
      <arg name="mapping_for_odom" value="false"/>
      <arg name="mapping" value="$(var mapping_for_$(var world)$(var map)$(var save_map) true)"/>
    </include>
  </group>

  <include file="$(find-pkg-share gyroless_ros)/launch/web_view.xml" if="$(var web)"/>
</launch>
