<?xml version="1.0" encoding="UTF-8"?>
<!--
  fastdds.xml without its UDP transport, for when discovery is limited to this host and named peers.
  ROS then adds a UDP transport of its own, and with two, everything is sent twice.
-->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>33554432</segment_size>
    </transport_descriptor>
  </transport_descriptors>

  <participant profile_name="gyroless" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
