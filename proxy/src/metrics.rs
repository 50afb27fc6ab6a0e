//! A proxy's metrics. A tenant has none until it has had a client here.
