"""The remedies for missing messages, which depend on the middleware in use."""

from rclpy.utilities import get_rmw_implementation_identifier


def for_no_publisher(middleware: str | None = None) -> str:
    """Extra advice for a topic with no publisher, if this middleware needs any."""
    if "zenoh" in (middleware or get_rmw_implementation_identifier()):
        return ". With Zenoh, nodes meet only through a router: ros2 run rmw_zenoh_cpp rmw_zenohd"
    return ""


def for_lost_images(is_best_effort: bool, middleware: str | None = None) -> str | None:
    """Advice for images that never arrive, or None if this middleware is not known to lose them."""
    middleware = middleware or get_rmw_implementation_identifier()
    if "cyclonedds" in middleware:
        return (
            "Cyclone DDS loses large ones when the socket's buffer is small; run 'sudo sysctl -w "
            "net.core.rmem_max=2147483647', set SocketReceiveBufferSize in CYCLONEDDS_URI, and "
            "restart this node"
        )
    if not is_best_effort:
        return None
    remedy = "best effort loses large ones; make the driver reliable"
    if "fastrtps" in middleware or "fastdds" in middleware:
        return (
            f"{remedy}, or start it with FASTRTPS_DEFAULT_PROFILES_FILE (from Kilted on, "
            "FASTDDS_DEFAULT_PROFILES_FILE) set to this package's config/fastdds.xml"
        )
    return f"{remedy}, or its images smaller"
