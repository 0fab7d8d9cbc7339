"""What every scheme is built on: the plan, Φ's interface, the backends and the decoding loop."""
