"""The five stages. Each turns typed values into typed values, and knows nothing of ROS."""
