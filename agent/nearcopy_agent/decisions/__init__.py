"""What the node should hold and fetch. Nothing here owns a socket, a disk or a clock."""
