"""European options on the forward: `price`, with Greeks and strikes by delta."""
