"""The gRPC services. They check, convert and delegate; they decide nothing."""
