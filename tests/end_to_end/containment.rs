//! What one tenant's commands, replies and data cannot do to a node that others share.
